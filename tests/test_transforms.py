"""`jit`, `vmap`, `grad`, export for a GPU, and the size of programs."""

import math
import re
import subprocess
import sys

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import EVERY, check_gradient, make, random_model, random_record

import jdkf
from jdkf import fusion, linalg, privacy
from jdkf.engine import footprint

KEY, SIZES = jax.random.key(0), (1, 1, 1)


def ring(**options):
    return jdkf.Network.ring(3, **options)


def record():
    return random_record(0, random_model(0, SIZES), 4)


def pair(model):
    return jdkf.Estimate(model.x0, model.P0), jdkf.Estimate(model.b, model.Q)


def private(model):
    return jdkf.PrivateFilter(ring(), noise_std=model.Q[0, 0], rounds=4)


def online(model):
    filter_ = jdkf.LocalFilter()
    return filter_.step(model, filter_.init(model), record()[0])[1]


def fixed(name):
    with jax.ensure_compile_time_eval():
        return make(name, ring(), random_model(0, SIZES))


EVALUATORS = {
    "simulate": lambda m: jdkf.simulate(m, 3, KEY),
    "step": online,
    "log_likelihood": lambda m: jdkf.log_likelihood(m, record()),
    "monte_carlo": lambda m: jdkf.monte_carlo(jdkf.CentralFilter(), m, 3, 20, KEY),
    "exact_error": lambda m: jdkf.exact_error(jdkf.LocalFilter(), m, 3).mse,
    "steady_error": lambda m: jdkf.steady_error(jdkf.CentralFilter(), m).mse,
    "cramer_rao_bound": lambda m: jdkf.cramer_rao_bound(m, ring(latency=1), 3),
}
OTHERS = {
    **{name: lambda m, name=name: jdkf.run(fixed(name), m, record()) for name in EVERY},
    "private": lambda m: jdkf.run(private(m), m, record(), key=KEY),
    "partitioned": lambda m: fixed("partitioned").fuse(m, record()),
    "chunks": lambda m: jdkf.monte_carlo(jdkf.CentralFilter(), m, 3, 5000, KEY),
    "lossy": lambda m: jdkf.monte_carlo(
        jdkf.ConsensusFilter(ring(loss=0.2)), m, 3, 20, KEY, missing=0.1
    ),
    "from_blue": lambda m: jdkf.WeightedFilter.from_blue(m, ring()),
    "gated": lambda m: jdkf.steady_error(fixed("weighted"), m, missing=0.1).mse,
    "from_consensus": lambda m: jdkf.WeightedFilter.from_consensus(m, ring(), message_size=1),
    "riccati": lambda m: linalg.solve_discrete_are(m.A, m.C.stacked.T, m.Q, m.R),
    "lyapunov": lambda m: linalg.solve_discrete_lyapunov(m.A, m.Q),
    "optimal": lambda m: fusion.optimal(pair(m), jnp.kron(jnp.eye(2), m.Q)),
    "independent": lambda m: fusion.independent(pair(m)),
    "covariance_intersection": lambda m: fusion.covariance_intersection(pair(m)),
    "inverse_intersection": lambda m: fusion.inverse_covariance_intersection(*pair(m)),
    "ellipsoidal_intersection": lambda m: fusion.ellipsoidal_intersection(*pair(m)),
    "attacker_mse": lambda m: privacy.attacker_mse(private(m), 0),
    "attack": lambda m: privacy.attack(private(m), privacy.record(private(m), m.d, 0, KEY)),
}
SEARCHES = {
    "optimize": lambda m: jdkf.optimize(fixed("weighted"), m, max_steps=3).history,
    "sampled": lambda m: jdkf.optimize(fixed("weighted"), m, max_steps=3, key=KEY).history,
    "tune": lambda m: privacy.tune(private(m), m, 0, 0.1, max_steps=3),
}
# Large enough to be taken in groups. They are only traced.
BATCHES = {
    "many_runs": lambda m: jdkf.monte_carlo(fixed("blue"), m, 3, 10**8, KEY, missing=0.1),
    "shared_gaps": lambda m: jdkf.run(fixed("central"), m, jnp.ones((10**6, 4, 3)), has_gaps=False),
    "own_gaps": lambda m: jdkf.run(fixed("blue"), m, jnp.ones((10**6, 2, 3)), covariances=False),
}


def total(function):
    return lambda model: sum(jnp.sum(leaf) for leaf in jax.tree.leaves(function(model)))


@pytest.mark.parametrize("name", EVALUATORS)
@pytest.mark.slow
def test_gradients_under_jit_and_vmap(name):
    models = jax.tree.map(lambda *x: jnp.stack(x), random_model(0, SIZES), random_model(1, SIZES))
    check_gradient(lambda m: jax.vmap(total(EVALUATORS[name]))(m) @ jnp.array([1.0, 2.0]), models)


@pytest.mark.parametrize("name", [*EVALUATORS, *OTHERS, *SEARCHES, *BATCHES])
@pytest.mark.slow
@pytest.mark.usefixtures("accelerator")
def test_everything_exports_for_cuda_at_full_precision(name):
    function = total((EVALUATORS | OTHERS | SEARCHES | BATCHES)[name])
    function = jax.value_and_grad(function) if name in EVALUATORS | OTHERS else function
    text = jax.export.export(jax.jit(function), platforms=["cuda"])(
        random_model(0, SIZES)
    ).mlir_module()
    shapes = set(re.findall(r"tensor<((?:\d+x)+)[a-z]", text))
    largest = max(math.prod(map(int, shape[:-1].split("x"))) for shape in shapes)
    assert 8 * largest <= footprint.WORKING_BYTES
    assert not re.search(r"custom_call @\w*(callback|lapack)", text)
    assert all("HIGHEST" in line for line in text.splitlines() if "stablehlo.dot_general" in line)


def test_new_values_do_not_retrace():
    class Counted(jdkf.AbstractFilter):
        gain: jax.Array

        def plan(self, model, memory, observed, links):
            traces.append(None)
            return memory, self.gain, None

        def apply(self, model, gains, means, b, y, noise):
            means = gains * (model.A @ means + b)
            return means, means

    def use(seed):
        filter_, model = Counted(jnp.array(0.5 + seed / 10)), random_model(seed, SIZES)
        jdkf.run(filter_, model, random_record(seed, model, 9))
        filter_.step(model, filter_.init(model), np.full(3, seed))
        jdkf.monte_carlo(filter_, model, 3, 10, jax.random.key(seed))
        jdkf.exact_error(filter_, model, 3)
        jdkf.steady_error(filter_, model)
        return len(traces)

    traces = []
    assert 0 < use(0) == use(1)


def test_a_callers_jit_takes_filters_and_traced_gaps():
    chex.clear_trace_counter()

    @jax.jit
    @chex.assert_max_traces(1)
    def means(filter_, model, ys):
        return jdkf.run(filter_, model, ys).mean

    for seed in range(2):
        model = random_model(seed, SIZES)
        filter_, ys = make("weighted", ring(), model), random_record(seed, model, 2, 4)
        ys[1] = ys[1] if seed else 2 * ys[0]
        one_by_one = jax.vmap(lambda y, f=filter_, m=model: jdkf.run(f, m, y).mean)(ys)
        np.testing.assert_allclose(means(filter_, model, ys), one_by_one, atol=1e-12)


def test_results_follow_the_dtype_of_the_inputs():
    model = jax.tree.map(lambda x: x.astype(np.float32), random_model(0, SIZES))
    filters = [
        fixed(name)
        for name in ("consensus", "sharing", "blue", "weighted", "private", "partitioned")
    ]
    for function in (
        lambda m: [jdkf.run(f, m, record().astype(np.float32), key=KEY) for f in filters],
        lambda m: jdkf.monte_carlo(filters, m, 2, 4, KEY),
        lambda m: jdkf.steady_error(filters[3], m).cov,
        lambda m: jdkf.optimize(filters[3], m).history,
        *(
            OTHERS[name]
            for name in ("covariance_intersection", "ellipsoidal_intersection", "riccati")
        ),
    ):
        assert {leaf.dtype.name for leaf in jax.tree.leaves(jax.eval_shape(function, model))} == {
            "float32"
        }


def large(nodes):
    fields = {"A": 0.9 * np.eye(2), "Q": [1, 1], "x0": [0, 0], "P0": [1, 1], "R": np.ones(nodes)}
    return jdkf.Model(C=np.ones((nodes, 1, 2)), **fields), jdkf.Network.ring(nodes)


@pytest.mark.parametrize("name", ["local", "consensus", "intersection", "weighted"])
def test_programs_do_not_grow_and_hold_nothing_of_size_n_by_n(name):
    def program(nodes, steps):
        model, network = large(nodes)
        weighted = jdkf.WeightedFilter(network, np.ones((nodes, 2, 1)), {(0, 1): 0.5})
        filter_ = weighted if name == "weighted" else make(name, network)
        return str(
            jax.make_jaxpr(lambda m: jdkf.monte_carlo(filter_, m, steps, 10 * steps, KEY))(model)
        )

    big = program(2000, 50)
    shapes = set(re.findall(r":\w+\[([\d,]+)\]", big))
    assert max(sum(int(size) >= 2000 for size in shape.split(",")) for shape in shapes) == 1
    assert big.count(" = ") < 1.1 * program(200, 5).count(" = ")


def test_dense_work_on_a_large_network_is_refused_with_its_size():
    model, network = large(10_000)
    for call in (
        lambda: jdkf.BlueFilter(network).init(model),
        lambda: jdkf.MeasurementSharingFilter(network).init(model),
        lambda: jdkf.exact_error(jdkf.LocalFilter(), model, 2),
        lambda: jdkf.steady_error(jdkf.LocalFilter(), model),
    ):
        with pytest.raises(ValueError, match=r"needs a dense array of .* GB\), and the limit is"):
            call()


def test_importing_changes_no_setting():
    code = (
        "import os, sys, jax; before = dict(jax.config.values), dict(os.environ); import jdkf;"
        "assert before == (dict(jax.config.values), dict(os.environ));"
        "assert 'matplotlib' not in sys.modules"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_one_network_serves_both_precisions():
    filter_ = jdkf.MeasurementSharingFilter(jdkf.Network.path(4))
    for x64, dtype in ((True, "float64"), (False, "float32")):
        with jax.enable_x64(x64):
            error = jdkf.exact_error(filter_, random_model(0), 2)
            assert error.mse.dtype == dtype

"""Filters that break the rules: not affine, or taking more from the network than they say."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import EVERY, make, random_model, within_sampling_error
from jax.experimental import sparse

import jdkf
from jdkf.engine.linearity import nonlinearity
from jdkf.linalg.structure import nonlinear_operation

KEY = jax.random.key(0)


class Shaped(jdkf.AbstractFilter):
    shape: object
    unbiased = True

    def plan(self, model, memory, observed, links):
        return memory, None, None

    def apply(self, model, gains, means, b, y, noise):
        means = self.shape((0.9 * means + b[None] + y[None]) / 2)
        return means, means


@pytest.mark.parametrize(
    ("shape", "operation"),
    [(lambda x: 2 * (x / 2).round(), "round"), (lambda x: x.clip(None, 990), "min")],
)
def test_a_filter_that_is_not_affine_is_followed_run_by_run(shape, operation):
    model, rng = jdkf.Model(A=0.9, Q=1, C=[1], R=1, x0=1000, P0=1, b=100), np.random.default_rng(0)
    x, mean, ys = 1000 + rng.normal(size=20_000), 1000, []
    for _ in range(6):
        x = 0.9 * x + 100 + rng.normal(size=x.shape)
        ys.append(x + rng.normal(size=x.shape))
        mean = shape((0.9 * mean + 100 + ys[-1]) / 2)
    found = jdkf.run(Shaped(shape), model, np.transpose(ys)[..., None]).mean
    np.testing.assert_allclose(found[:, -1, 0, 0], mean)
    within_sampling_error(
        jdkf.monte_carlo(Shaped(shape), model, 6, 1000, KEY), np.mean((mean - x) ** 2)
    )
    for exact in (functools.partial(jdkf.exact_error, steps=2), jdkf.steady_error):
        with pytest.raises(ValueError, match=f"Shaped is not, because of `{operation}`"):
            exact(Shaped(shape), model)


def scanned(step):
    return lambda a, x: jax.lax.scan(lambda c, row: (step(c, row), c), (x[0], a[0]), x)[1][0]


AFFINE = [
    lambda a, x: a @ x / 3 + jnp.sin(a) - x.mean(0, keepdims=True),
    lambda a, x: jnp.where(a > 0, x, 1).at[0].add(x[jnp.argmax(a[0])]),
    lambda a, x: jnp.nan_to_num(x) + jnp.where(jnp.isfinite(x), x, 0),
    lambda a, x: jnp.linalg.solve(a, x) + jax.scipy.linalg.solve_triangular(a, x),
    lambda a, x: jnp.fft.ifft(jnp.fft.fft(x)).real + jnp.convolve(x[0], a[0], "same")[None],
    lambda a, x: sparse.BCOO.fromdense(a, nse=9) @ x,
    lambda a, x: jax.lax.cond(a[0, 0] > 0, jnp.negative, jax.checkpoint(jnp.flip), x),
    lambda a, x: jax.lax.while_loop(
        lambda c: c[0] < 3, lambda c: (c[0] + 1, a @ c[1]), (a[0, 0], x)
    ),
    lambda a, x: (jnp.round(x), x.astype(jnp.float32) ** 1)[1],
    scanned(lambda c, row: (c[0] * c[1] + row, c[1] ** 2)),
]
NOT_AFFINE = [
    lambda a, x: x * x,
    lambda a, x: a / x,
    lambda a, x: jnp.where(x > 1e30, 0, x),
    lambda a, x: x.astype(jnp.int32).astype(x.dtype),
    lambda a, x: x.astype(jnp.float16),
    lambda a, x: x + jax.lax.stop_gradient(jnp.round(x) - x),
    lambda a, x: jax.nn.relu(x),
    lambda a, x: jnp.median(x, 0),
    lambda a, x: jnp.linalg.solve(x, a),
    lambda a, x: jax.lax.cond(x[0, 0] > 0, jnp.negative, jnp.positive, a),
    lambda a, x: jax.lax.while_loop(lambda c: c < 3, lambda c: c + 1, x[0, 0]),
    scanned(lambda c, row: (c[0] * c[1], row)),
]


@pytest.mark.parametrize("function", AFFINE + NOT_AFFINE)
def test_affinity_is_read_from_the_operations(function):
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        found = nonlinear_operation(function, jnp.eye(3), jnp.eye(3))
    assert (found is None) == (function in AFFINE)


class Wrapped(jdkf.AbstractFilter):
    """Hides what a filter is, and says that it has the given network."""

    inner: jdkf.AbstractFilter
    network: jdkf.Network

    def init_plan(self, model):
        return self.inner.init_plan(model)

    def init_means(self, model, x0):
        return self.inner.init_means(model, x0)

    def noise_size(self, model):
        return self.inner.noise_size(model)

    def plan(self, *arguments):
        return self.inner.plan(*arguments)

    def apply(self, *arguments):
        return self.inner.apply(*arguments)


@pytest.mark.parametrize("name", [*EVERY, "private", "partitioned"])
def test_the_built_in_filters_are_affine(name):
    model, network = random_model(0, (1,) * 40, 4), jdkf.Network.ring(40)
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        assert nonlinearity(Wrapped(make(name, network, model, 2), network), model) is None


def test_compare_says_what_each_filter_really_used():
    model, late = random_model(0, (1,) * 5, 1), jdkf.Network.path(5, latency=1)
    prompt = late.replace(latency=0)
    filters = {
        "plain": jdkf.MeasurementSharingFilter(late),
        "prompt": jdkf.MeasurementSharingFilter(prompt),
        "twice": Wrapped(jdkf.MeasurementSharingFilter(late, 2), late),
        "early": Wrapped(jdkf.MeasurementSharingFilter(prompt, 3), late),
    }
    report = jdkf.compare(model, late, filters=filters, steps=10, runs=0)
    rows = {row["name"]: row for row in report.to_dict()["filters"]}
    used = [(rows[name]["latency"], rows[name]["rounds"]) for name in filters]
    assert used == [(1, 1), (0, 1), (1, 2), (0, 3)]
    np.testing.assert_allclose([row["bound_ratio"] for row in rows.values()], 1, rtol=1e-9)
    title, _, head = str(report).splitlines()[:3]
    assert "latency" not in title
    assert {"latency", "rounds"} < set(head.split())
    alone = jdkf.compare(model, late, filters=[filters["prompt"]], steps=10, runs=0)
    assert "latency 0" in str(alone).splitlines()[0]

"""Inputs as people have them, and the errors that they get."""

import jax
import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.sparse

import jdkf

CLEAN = {
    "A": np.array([[1.0, 1], [0, 1]]),
    "Q": np.diag([1.0, 2]),
    "C": [np.array([[1.0, 0]]), np.eye(2)],
    "R": [np.array([[3.0]]), np.diag([1.0, 2])],
    "x0": np.array([1.0, 2]),
    "P0": np.eye(2),
    "d": np.array([1.0, 2, 3]),
}
YS = np.array([[1, 2, np.nan], [4, 5, 6], [np.nan, 8, 9], [1, 0, 1]])


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
@pytest.mark.parametrize(
    "change",
    [
        lambda: {"A": [[1, 1], [0, 1]], "x0": (1, 2)},
        lambda: {"A": np.matrix([[1, 1], [0, 1]]), "x0": np.matrix([[1], [2]])},
        lambda: {"A": scipy.sparse.csr_array(CLEAN["A"]), "P0": pd.DataFrame(np.eye(2))},
        lambda: {"Q": [1, 2], "C": [[1, 0], np.eye(2, dtype=int)], "R": [3, [1, 2]]},
        lambda: {"R": np.array([3, 1, 2]), "d": [1, [2, 3]]},
        lambda: {"P0": [[1, 1e-17], [-1e-17, 1]], "d": [[1], [2], [3]]},
    ],
)
def test_forms_of_a_model(change):
    model, clean = jdkf.Model(**CLEAN | change()), jdkf.Model(**CLEAN)
    assert all(jax.tree.leaves(jax.tree.map(np.array_equal, model, clean)))


@pytest.mark.parametrize(
    "form",
    [
        YS.tolist(),
        np.ma.masked_equal(np.nan_to_num(YS, nan=-99).astype(int), -99),
        pd.DataFrame(YS),
        pd.DataFrame(YS).astype("Int64"),
        [YS[:, 0], YS[:, 1:]],
        [pd.Series(YS[:, 0]), pd.DataFrame(YS[:, 1:])],
    ],
)
def test_forms_of_a_record(form):
    filter_, model = jdkf.CentralFilter(), jdkf.Model(**CLEAN)
    np.testing.assert_array_equal(
        jdkf.run(filter_, model, form).mean, jdkf.run(filter_, model, YS).mean
    )


@pytest.mark.parametrize(
    "build",
    [
        lambda: jdkf.Network.from_edges(3, [(0, 1), (1, 0), (1, 1), (1, 2), (0, 1)]),
        lambda: jdkf.Network.from_adjacency([[1, 1, 0], [1, 0, 2], [0, 2, 0]]),
        lambda: jdkf.Network.from_adjacency(
            scipy.sparse.csr_matrix(np.eye(3, k=1) + np.eye(3, k=-1))
        ),
        lambda: jdkf.Network.from_networkx(
            nx.MultiGraph([("x", (1, 2)), ((1, 2), 7), ("x", (1, 2))])
        ),
        lambda: jdkf.Network.from_networkx(nx.Graph([(2, 1), (1, 0)])),
        lambda: jdkf.Network.from_positions([[0, 0], [1, 0], [2, 0]], 1.5),
        lambda: jdkf.Network.grid(1, 3),
    ],
)
def test_forms_of_a_network(build):
    assert sorted(build().links.tolist()) == [[0, 1], [1, 0], [1, 2], [2, 1]]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"C": [[1, 0], np.ones((2, 4))]}, r"C\[1\] has 4 columns, but the state has 2"),
        ({"C": np.ones((3, 2))}, "which rows belong to which node"),
        ({"A": np.ones((2, 3))}, "A has shape"),
        ({"A": [[1, np.nan], [0, 1]]}, r"A holds nan at index \[0, 1\]"),
        ({"A": [[1j, 0], [0, 1]]}, "complex"),
        ({"x0": ["1", "2"]}, "x0 must hold numbers"),
        ({"Q": [[1, 0.5], [0, 1]]}, "Q is not symmetric"),
        ({"P0": [[1, 2], [2, 1]]}, "P0 is not positive semidefinite"),
        ({"R": [1, [[1, 2], [2, 1]]]}, r"R\[1\] is not positive semidefinite"),
        ({"R": np.eye(2)}, "R has shape"),
        ({"b": np.ones((5, 2)), "Q": np.ones((4, 2, 2))}, "time axis"),
    ],
)
def test_a_bad_model_names_the_cause(change, message):
    with pytest.raises(ValueError, match=message):
        jdkf.Model(**CLEAN | change)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: jdkf.run(jdkf.LocalFilter(), m, YS.T), "looks transposed"),
        (lambda m: jdkf.run(jdkf.LocalFilter(), m, [[1, np.inf, 2]]), "ys holds inf"),
        (lambda m: jdkf.run(jdkf.LocalFilter(), m, YS, has_gaps=False), "has_gaps=False"),
        (
            lambda m: jdkf.run(jdkf.BlueFilter(jdkf.Network.path(3)), m, YS),
            "3 nodes, but the model has 2",
        ),
        (lambda m: jdkf.Network(3, [(0, 5)]), "node 5, which does not exist"),
        (lambda m: jdkf.Network(3, [(1, 2), (2, 3)]), "counted from 1"),
        (lambda m: jdkf.Network.path(3, latency=2), "latency must be 0 or 1"),
        (lambda m: jdkf.Network.path(3, loss=1.5), "probability"),
        (lambda m: jdkf.Network.from_adjacency([[0, 1], [0, 0]]), "directed=True"),
        (lambda m: jdkf.ConsensusFilter(jdkf.Network.path(2), [[0.5, 0.4], [0, 1]]), "sums to 0.9"),
        (lambda m: jdkf.ConsensusFilter(jdkf.Network.path(2), rounds=0), "rounds"),
        (
            lambda m: jdkf.monte_carlo(jdkf.LocalFilter(), m, 3, 10, 0),
            "not a single JAX random key",
        ),
        (
            lambda m: jdkf.steady_error(jdkf.LocalFilter(), m.replace(b=np.ones((5, 2)))),
            "constant in time",
        ),
    ],
)
def test_a_bad_call_names_the_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call(jdkf.Model(**CLEAN))


def assert_equal_models(a, b):
    assert all(jax.tree.leaves(jax.tree.map(np.array_equal, a, b)))


def test_offsets_of_zero_follow_a_change_of_size():
    model = jdkf.Model(**CLEAN | {"d": None})
    sensors = {"C": [np.eye(2)] * 2, "R": [1, 2, 3, 4]}
    expected = jdkf.Model(**CLEAN | sensors | {"d": np.zeros(4)})
    assert_equal_models(model.replace(**sensors), expected)
    assert_equal_models(jax.jit(lambda m: m.replace(**sensors))(model), expected)
    scalar = {"A": 1, "Q": 1, "C": [1], "R": 2, "x0": 0, "P0": 1}
    assert_equal_models(model.replace(**scalar), jdkf.Model(**scalar))


@pytest.mark.parametrize("R", [CLEAN["R"], np.array([[3, 0.5, 0], [0.5, 1, 0], [0, 0, 2]])])
def test_a_node_that_becomes_a_relay_loses_its_noise_and_offset(R):
    model = jdkf.Model(**CLEAN | {"R": R}).replace(C=[None, np.eye(2), None])
    assert (model.sizes, model.d.tolist()) == ((0, 2, 0), [2, 3])
    assert model.dense_R.tolist() == [[1, 0], [0, 2]]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"C": [np.eye(2)] * 2}, "C changes how many rows .* give a new R"),
        ({"C": [np.eye(2)] * 2, "R": np.eye(4)}, "the old d is not zero, so give a new d"),
        ({"A": np.eye(3), "Q": np.eye(3)}, "from 2 to 3 coordinates, so give a new C, x0, P0"),
    ],
)
def test_replace_says_what_else_has_to_change(change, message):
    model = jdkf.Model(**CLEAN)
    with pytest.raises(ValueError, match=message):
        model.replace(**change)
    with pytest.raises((ValueError, RuntimeError), match=message):
        jax.block_until_ready(jax.jit(lambda m: m.replace(**change))(model))


@pytest.mark.float32
def test_blocks_of_mixed_heights_and_kinds_keep_their_order():
    def build(scale):
        R = [[[2, 1], [1, 2]], scale, None, [4, 5], np.arange(1, 4).reshape(3, 1, 1)]
        C = [np.eye(2), [scale, 0.0], None, np.eye(2), [0, 1]]
        d = [None, scale, [], [1, 2], 0]
        return jdkf.Model(**CLEAN | {"C": C, "R": R, "d": d}).dense_R

    expected = [scipy.linalg.block_diag([[2, 1], [1, 2]], 3, 4, 5, k) for k in (1, 2, 3)]
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        np.testing.assert_array_equal(build(3.0), expected)
        np.testing.assert_array_equal(jax.jit(build)(np.float32(3)), expected)


def test_an_uneven_index_of_times_gets_a_warning():
    model = jdkf.Model(A=1, Q=1, C=[1], R=1, x0=0, P0=1)
    frame = pd.DataFrame([1.0, 2, 3], pd.to_datetime([0, 1, 9], unit="D", utc=True))
    with pytest.warns(UserWarning, match="uneven in time"):
        jdkf.run(jdkf.CentralFilter(), model, frame)

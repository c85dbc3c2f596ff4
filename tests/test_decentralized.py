"""Nodes that hold parts of the state and have no sink."""

import json
import threading
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from cases import covariance, random_record

import jdkf
from jdkf._compile import full_precision
from jdkf.design import automatic
from jdkf.engine import footprint, noise
from jdkf.engine.errors import ErrorSystem
from jdkf.engine.stream import Stream
from jdkf.linalg import sparse
from jdkf.report import candidates

KEY, Filter = jax.random.key(0), jdkf.DecentralizedFilter
# Parts out of order, a relay, a coordinate at three nodes, and holders that are not neighbours.
PARTS, SIZES = [[1, 0, 2], [2, 3, 1], [4, 3], [5, 2]], (2, 1, 0, 1)
NETWORK = jdkf.Network(4, [(2, 3), (0, 1), (1, 2)])
OWNER = np.repeat(range(4), SIZES)
NEAR = [sorted([i, *(j for j, k in NETWORK.links.tolist() if k == i)]) for i in range(4)]


def coupled(seed=0, steps=None, growth=0.9):
    """A model with every coupling that the links allow."""
    rng, time = np.random.default_rng(seed), (steps,) if steps else ()
    reach = np.array([np.isin(range(6), [a for j in near for a in PARTS[j]]) for near in NEAR])
    allowed = [reach[[a in part for part in PARTS]].all(0) for a in range(6)]
    A = rng.normal(size=(*time, 6, 6)) * allowed
    return jdkf.Model(
        A=growth * A / np.abs(np.linalg.eigvals(A)).max(),
        Q=covariance(rng, 6),
        C=[rng.normal(size=(*time, size, 6)) * reach[i] for i, size in enumerate(SIZES)],
        R=covariance(rng, 4),
        x0=rng.normal(size=6),
        P0=covariance(rng, 6),
        b=rng.normal(size=(*time, 6)),
        d=rng.normal(size=4),
    )


def shared_by(i, j):
    return sorted(set(PARTS[i]) & set(PARTS[j]))


def arbitrary(model):
    rng = np.random.default_rng(1)
    gains = [
        0.03 * rng.normal(size=(len(part), 4)) * np.isin(OWNER, near)
        for part, near in zip(PARTS, NEAR, strict=True)
    ]
    weights = {
        (i, j): 0.3 * np.eye(size) + 0.05 * rng.normal(size=(size, size))
        for j, i in NETWORK.links.tolist()
        if (size := len(shared_by(i, j)))
    }
    return Filter(model, NETWORK, PARTS, gains, weights), gains, weights


def by_hand(model, gains, weights, ys):
    """Each node's part at each step, by the definition."""
    held = [dict(zip(part, np.asarray(model.x0)[part], strict=True)) for part in PARTS]

    def view(values, i):
        known = {a: x for j in [*NEAR[i][::-1], i] for a, x in values[j].items()}
        return np.array([known.get(a, 0) for a in range(6)])

    for step, y in enumerate(ys):
        now = jax.tree.map(np.asarray, model.at(step))
        p = [{a: now.A[a] @ view(held, i) + now.b[a] for a in PARTS[i]} for i in range(4)]
        seen = [now.C.stacked[r] @ view(p, i) for r, i in enumerate(OWNER)]
        news = np.nan_to_num(y - now.d - seen)
        z = [{a: p[i][a] + gains[i][k] @ news for k, a in enumerate(PARTS[i])} for i in range(4)]
        held = [dict(values) for values in z]
        for (i, j), W in weights.items():
            for a, row in zip(shared_by(i, j), W, strict=True):
                held[i][a] += row @ [z[j][c] - z[i][c] for c in shared_by(i, j)]
        yield held


def as_owned(held):
    return [next(values[a] for values in held if a in values) for a in range(6)]


def central_trace(model):
    A, C, Q, R = map(np.asarray, (model.A, model.C.stacked, model.Q, model.dense_R))
    P = scipy.linalg.solve_discrete_are(A.T, C.T, Q, R)
    return np.trace(P - P @ C.T @ np.linalg.solve(C @ P @ C.T + R, C @ P))


def pair(A, C=((1, 0), (0, 1))):
    eye = np.eye(2)
    return jdkf.Model(A=A, Q=eye, C=list(np.array(C)), R=eye, x0=[0, 0], P0=eye)


def chain(nodes, coupling=0.4):
    """A row of nodes with one coordinate and one sensor each, and banded noise."""
    eye, near = np.eye(nodes), np.eye(nodes, k=1)
    A, Q = 0.6 * eye + coupling * (near - 0.5 * near.T), eye + 0.3 * (near + near.T)
    model = jdkf.Model(A=A, Q=Q, C=list(eye), R=np.ones(nodes), x0=0 * eye[0], P0=eye)
    parts = np.arange(nodes)[:, None]
    return Filter(model, jdkf.Network.path(nodes), parts, 0.2 * eye, pattern=eye), model


def test_run_follows_the_definition_with_gaps_and_a_changing_model():
    model = coupled(steps=6)
    (filter_, gains, weights), ys = arbitrary(model), random_record(0, model, 6)
    expected = [as_owned(held) for held in by_hand(model, gains, weights, ys)]
    estimate = jdkf.run(filter_, model, ys)
    np.testing.assert_allclose(estimate.mean, np.array(expected)[:, None], atol=1e-12)
    assert estimate.cov is None
    np.testing.assert_allclose(
        filter_.step(model, filter_.init(model), ys[0])[1].mean, expected[:1]
    )
    jax.tree.map(
        np.testing.assert_array_equal, (filter_.gains, filter_.weights), (tuple(gains), weights)
    )


def test_the_evaluators_agree_with_simulation_under_gaps_and_another_truth():
    model = coupled()
    truth = model.replace(A=np.asarray(model.A) + 0.02, Q=2 * np.asarray(model.Q))
    filter_, trouble = arbitrary(model)[0], {"truth": truth, "missing": 0.3}
    exact = jdkf.exact_error(filter_, model, 150, **trouble).mse
    xs, ys = jax.vmap(lambda key: jdkf.simulate(truth, 8, key))(jax.random.split(KEY, 4000))
    ys = np.where(np.random.default_rng(0).random(ys.shape) < 0.3, np.nan, ys)
    squares = ((np.asarray(jdkf.run(filter_, model, ys).mean)[:, -1, 0] - xs[:, -1]) ** 2).sum(1)
    assert abs(squares.mean() - exact[7, 0]) < 4 * squares.std() / 4000**0.5
    sampled = jdkf.monte_carlo(filter_, model, 8, 4000, KEY, **trouble)
    assert abs(sampled.mse[7, 0] - exact[7, 0]) < 4 * sampled.mse_stderr[7, 0]
    np.testing.assert_allclose(jdkf.steady_error(filter_, model, **trouble).mse, exact[-1], 1e-4)


def test_the_figures_of_decenter(shared):
    given = json.loads(shared("reference/sparse-gain.json").read_text())
    model = jdkf.Model(given["A"], given["Q"], [given["C"]], given["R"], np.zeros(5), np.eye(5))
    start = Filter.greedy(model, jdkf.Network.path(1), [range(5)], given["pattern"])
    design = jdkf.optimize(start, model)
    assert design.history[0] == pytest.approx(given["greedy"], abs=1e-6)
    K = np.asarray(design.filter.gains[0])
    kept = np.eye(5) - K @ given["C"]
    source = kept @ given["Q"] @ kept.T + K @ given["R"] @ K.T
    assert np.trace(scipy.linalg.solve_discrete_lyapunov(kept @ given["A"], source)) <= 20.443
    np.testing.assert_array_equal(K != 0, given["pattern"])


@pytest.mark.slow
def test_the_rod_needs_no_sink():
    rod = jdkf.scenarios.rod()
    filter_ = candidates.special(rod)["decentralized"]
    trace = jdkf.steady_error(filter_, rod.model).mse[0]
    assert central_trace(rod.model) - 1e-3 < trace < 27_589
    # The 21 shared segments, the one past the end, and the innovation.
    assert set(jdkf.bandwidth(filter_, rod.model).values()) == {23}


def test_two_coupled_nodes_that_hear_each_other_are_the_central_filter():
    model = pair([[0.9, 0.3], [-0.1, 1.3]])
    start = automatic.first_filter(model, jdkf.Network.path(2), None, None, [[0], [1]])
    assert jdkf.steady_error(start, model).mse[0] == pytest.approx(central_trace(model), 1e-8)
    assert central_trace(model) <= 1.30


def test_a_pattern_is_never_set_aside_for_a_weighted_start():
    given = pair(np.eye(2)), jdkf.Network.path(2, loss=0.1), None
    with pytest.raises(ValueError, match="lossy links"):
        automatic.first_filter(*given, None, [[0], [1]], np.eye(2))
    with pytest.raises(ValueError, match="message size"):
        automatic.first_filter(*given, 1, [[0], [1]], np.eye(2))


@pytest.mark.parametrize("missing", [None, 0.2])
def test_greedy_is_stable_on_unstable_overlapping_systems(missing):
    for seed in range(12):
        model = coupled(seed, growth=1.15)
        start = Filter.greedy(model, NETWORK, PARTS, missing=missing)
        error = jdkf.steady_error(start, model, missing=missing)
        assert central_trace(model) < error.mse[0] < 30 * central_trace(model)


@pytest.mark.parametrize("seed", [0, 14, 24, 28])
def test_a_stable_start_is_found_where_the_greedy_gains_fail(seed):
    rng, parts = np.random.default_rng(seed), np.arange(6).reshape(3, 2)
    A = rng.normal(size=(6, 6))
    A *= rng.uniform(1, 2.5) / np.abs(np.linalg.eigvals(A)).max()
    pattern, eye = np.repeat(np.eye(3), 2, axis=0), np.eye(6)
    C = pattern.T * rng.normal(size=6)
    P, moves = eye, []
    for _ in range(100):
        before, P = np.trace(P), A @ P @ A.T + eye
        K = pattern * (P @ C.T) / (np.diagonal(C @ P @ C.T) + 1)
        P = (eye - K @ C) @ P @ (eye - K @ C).T + K @ K.T
        moves.append(abs(np.trace(P) / before - 1))
    assert max(moves[-10:]) > 1e-3

    model = jdkf.Model(A=A, Q=eye, C=list(C), R=np.ones(3), x0=np.zeros(6), P0=eye)
    K = np.concatenate(Filter.greedy(model, jdkf.Network.complete(3), parts, pattern).gains)
    assert np.abs(np.linalg.eigvals((eye - K @ C) @ A)).max() < 1
    assert not K[pattern == 0].any()


@pytest.mark.parametrize(
    ("C", "pattern", "cause"),
    [([[1, 0], [1, 0]], None, "No sensor sees it"), (np.eye(2), [[1, 1], [0, 0]], "this pattern")],
)
@pytest.mark.slow
def test_a_refusal_says_where_the_error_grows(C, pattern, cause):
    with pytest.raises(ValueError, match=f"= 1.5\\), mostly in coordinate 1 at node 1.*{cause}"):
        Filter.greedy(pair(np.diag([0.5, 1.5]), C), jdkf.Network.path(2), [[0], [1]], pattern)


def test_units_change_no_gain():
    model, scale = coupled(growth=1.1), 10.0 ** np.arange(-3, 3)
    A, Q, P0 = (np.asarray(x) * scale[:, None] for x in (model.A, model.Q, model.P0))
    C = [np.asarray(block) / scale for block in model.C]
    scaled = model.replace(A=A / scale, Q=Q * scale, P0=P0 * scale, C=C)
    plain, other = (Filter.greedy(each, NETWORK, PARTS).gains for each in (model, scaled))
    for part, K, L in zip(PARTS, plain, other, strict=True):
        np.testing.assert_allclose(np.asarray(L) / scale[part, None], K, atol=1e-6)


@pytest.mark.float32
def test_single_precision():
    model = coupled(growth=1.1)
    error = jdkf.steady_error(Filter.greedy(model, NETWORK, PARTS), model).mse
    with jax.enable_x64(True):
        exact = coupled(growth=1.1)
        expected = float(jdkf.steady_error(Filter.greedy(exact, NETWORK, PARTS), exact).mse[0])
    assert error.dtype == np.float32
    assert float(error[0]) == pytest.approx(expected, 0.01)


@pytest.mark.slow
def test_greedy_under_jit_vmap_and_grad():
    def model_of(a):
        return pair(jnp.array([[0.9, 0.3], [-0.1, a]]))

    def gain(a):
        return Filter.greedy(model_of(a), jdkf.Network.path(2), [[0], [1]]).gains[1][0, 1]

    def central(a):
        P = scipy.linalg.solve_discrete_are(np.asarray(model_of(a).A).T, *[np.eye(2)] * 3)
        return (P @ np.linalg.inv(P + np.eye(2)))[1, 1]

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(gain)))(jnp.array([0.5, 1.3]))
    np.testing.assert_allclose(values, [central(0.5), central(1.3)], 1e-7)
    assert slopes[1] == pytest.approx((central(1.3001) - central(1.2999)) / 2e-4, 1e-4)


def test_a_coupling_that_no_node_reads_is_refused_or_gives_nan():
    filter_, model = chain(4)
    ys, stray = np.ones((3, 4)), model.replace(A=model.A.at[0, 3].set(0.1))
    with pytest.raises(ValueError, match=r"A\[0, 3\] is not zero.*truth="):
        jdkf.run(filter_, stray, ys)
    traced = jax.jit(lambda model: jdkf.run(filter_, model, ys).mean)
    assert np.isnan(traced(stray)).all()
    np.testing.assert_allclose(traced(model), jdkf.run(filter_, model, ys).mean)
    assert not np.isfinite(jax.jit(lambda m: jdkf.steady_error(filter_, m).mse)(stray)).any()


def test_a_run_has_a_gradient_in_the_couplings():
    filter_, model = chain(4)

    def last(coupling):
        changed = model.replace(A=model.A.at[1, 2].set(coupling))
        return jdkf.run(filter_, changed, np.ones((5, 4))).mean[-1].sum()

    assert jax.grad(last)(0.4) == pytest.approx(float(last(0.4001) - last(0.3999)) / 2e-4, 1e-6)


def play(filter_, model, ys, *, whole=True, lost=lambda step, number, sender, receiver: False):
    """Each node in a thread. Returns their parts by step, and the numbers on each link."""
    barrier, air, sent, counts = threading.Barrier(4, timeout=60), {}, {}, [0] * 4

    def exchange(i, message):
        step, number = divmod(counts[i], len(nodes[i].lengths))
        pieces = np.split(message, np.cumsum(nodes[i].lengths[number]))
        assert not len(pieces.pop())
        for j, piece in zip(nodes[i].receivers, pieces, strict=True):
            air[i, j], sent[i, j] = message if whole else piece, sent.get((i, j), 0) + len(piece)
        barrier.wait()
        heard = {j: air[j, i] for j in nodes[i].senders if not lost(step, number, j, i)}
        counts[i] += 1
        barrier.wait()
        return heard

    def live(i):
        with jax.enable_x64(True):
            return np.array([nodes[i].step(y[i == OWNER]).mean for y in ys])

    nodes = [jdkf.deploy(filter_, model, i, lambda x, i=i: exchange(i, x)) for i in range(4)]
    with ThreadPoolExecutor(4) as pool:
        return list(pool.map(live, range(4))), sent


@pytest.mark.parametrize("whole", [True, False])
def test_deployed_nodes_hold_their_parts_and_send_what_bandwidth_counts(whole):
    model = coupled(steps=6)
    (filter_, gains, weights), ys = arbitrary(model), random_record(0, model, 6)
    parts, sent = play(filter_, model, ys, whole=whole)
    for step, held in enumerate(by_hand(model, gains, weights, ys)):
        for i, values in enumerate(held):
            np.testing.assert_allclose(parts[i][step], list(values.values()), atol=1e-12)
    assert sent == {link: 6 * count for link, count in jdkf.bandwidth(filter_, model).items()}


def test_a_deployed_node_at_rest_is_not_moved_by_lost_messages():
    model = coupled(steps=6)
    A, C, x0 = map(np.asarray, (model.A, model.C.stacked, model.x0))
    model, fates = model.replace(b=x0 - A @ x0), np.random.default_rng(0).random((6, 4, 4, 4))
    ys = C @ x0 + np.asarray(model.d)
    parts, _ = play(arbitrary(model)[0], model, ys, lost=lambda *which: fates[which] < 0.5)
    for part, means in zip(PARTS, parts, strict=True):
        np.testing.assert_allclose(means, np.tile(x0[part], (6, 1)), atol=1e-12)


def test_news_travels_only_along_the_links():
    model = chain(8)[1]
    filter_ = Filter.greedy(model, jdkf.Network.path(8), np.arange(8)[:, None])
    ys = np.zeros((3, 8))
    ys[0, 0] = 1
    reached = np.asarray(jdkf.run(filter_, model, ys).mean)[:, 0] != 0
    # One link for the innovation, and in later steps one more for the prediction.
    assert [np.flatnonzero(row).max() for row in reached] == [1, 3, 5]


def test_a_saved_design_comes_back_and_a_damaged_one_does_not(tmp_path):
    model, path = coupled(), tmp_path / "design.npz"
    pattern = np.ones((6, 4))
    pattern[[0, 4, 5], :2] = pattern[0, 3] = pattern[5, 2] = pattern[1, 3] = 0
    filter_ = Filter.greedy(model, NETWORK, PARTS, pattern)
    jdkf.save(path, filter_, model=model)
    loaded, stored = jdkf.load(path, with_model=True)
    jax.tree.map(np.testing.assert_array_equal, (loaded, stored), (filter_, model))
    arrays = dict(np.load(path))
    for (node, coordinate, row), gain in zip(arrays["gain_places"], arrays["gains"], strict=True):
        assert filter_.gains[node][PARTS[node].index(coordinate), row] == gain
    damages = {
        "one number for each row": {"gains": arrays["gains"][1:]},
        "Add the link from node 3 to node 0": {"A_places": np.array([[0, 5]])},
        "out of range": {"C_places": np.array([[0, 6]])},
        "every place": {"weight_places": arrays["weight_places"][::-1]},
    }
    for message, damage in damages.items():
        np.savez(path, **arrays | damage)
        with pytest.raises(ValueError, match=message):
            jdkf.load(path)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"network": jdkf.Network(4, [(0, 1), (2, 3)])}, "Add the link from node 2 to node 1"),
        ({"network": jdkf.Network.path(4, directed=True)}, "Add the link from node 1 to node 0"),
        ({"network": jdkf.Network.path(4, latency=1)}, "latency 1"),
        ({"network": jdkf.Network.path(4, loss=0.1)}, "lossy links"),
        ({"parts": [[0], [1], [2, 3]]}, "3 parts, but the model has 4"),
        ({"parts": [[0], [1], [2], [2]]}, "covers coordinate 3"),
        ({"parts": list(np.eye(4)[:, None])}, "not be matrices"),
        ({"pattern": np.ones((4, 3))}, r"must be \(4, 4\)"),
        ({"pattern": 2 * np.eye(4)}, "must hold True"),
        ({"pattern": np.ones((4, 4))}, "row 2.*Add the link from node 2 to node 0"),
        ({"gains": np.ones((4, 4))}, "coordinate 0 with measurement row 2"),
        ({"gains": np.ones((4, 3))}, r"gains\[0\] has shape"),
        ({"weights": {(0, 1): 0.5}}, "nodes that share"),
    ],
)
def test_bad_input(changes, message):
    fields = {"network": jdkf.Network.path(4), "parts": [[0], [1], [2], [3]], "gains": np.eye(4)}
    with pytest.raises(ValueError, match=message):
        Filter(chain(4)[1], **fields | changes)


def test_sparse_products_and_regressions():
    rng = np.random.default_rng(0)
    filled = rng.random((40, 30)) < np.linspace(0, 1, 40)[:, None]
    matrix, x = filled * rng.normal(size=filled.shape), rng.normal(size=(30, 50))
    support, target = sparse.Support.of(matrix), rng.normal(size=(40, 50))
    np.testing.assert_allclose(sparse.restrict(matrix, support) @ jnp.asarray(x), matrix @ x)
    x[1], x[2] = x[0], 0
    moments = jnp.asarray(target @ x.T), jnp.asarray(x @ x.T)
    found = np.asarray(jax.jit(lambda *given: sparse.regress(support, *given).dense())(*moments))
    for row, wanted, gain in zip(filled, target, found, strict=True):
        best = np.linalg.lstsq(x[row].T, wanted)[0] @ x[row]
        np.testing.assert_allclose(gain @ x, best, atol=1e-8)


def test_a_thinned_source_has_the_models_noise():
    blocks = scipy.linalg.block_diag(*[[[1, 2], [2, 4]]] * 19, np.zeros((2, 2)))
    model = chain(40)[1].replace(P0=blocks, R=np.asarray(chain(40)[1].Q))
    source = noise.Source.thinned(model, jax.tree.map(lambda x: x[None], model))
    source = jax.tree.map(lambda x: x[0], source)
    roots = (*source.roots_at(model, 0), source.prior_root(model))
    for root, cov in zip(roots, (model.Q, model.R, model.P0), strict=True):
        assert len(root.support) < 80
        np.testing.assert_allclose(root.dense() @ root.dense().T, cov, atol=1e-12)


def test_a_sampled_step_makes_nothing_as_large_as_the_square_of_the_state():
    def peak(nodes):
        filter_, model = chain(nodes)
        source = noise.Source.thinned(model, jax.tree.map(lambda x: x[None], model))
        source = jax.tree.map(lambda x: x[0], source)
        stream = Stream(ErrorSystem.of(filter_, model, model, source=source), runs=1)
        x = jnp.zeros((nodes, 1))
        return footprint.peak(full_precision(lambda: stream.advance((None, (x, x)), KEY)))

    assert peak(400) < min(4.5 * peak(100), 8 * 400**2)


@pytest.mark.slow
def test_the_sampled_route_reaches_the_exact_optimum_for_another_truth():
    start, model = chain(40)
    truth = model.replace(A=0.9 * model.A.at[0, 9].set(0.1), b=np.full(40, 0.3))
    exact = jdkf.optimize(start, model, max_steps=15, truth=truth)
    sampled = jdkf.optimize(start, model, max_steps=150, key=KEY, truth=truth)
    error = float(jdkf.steady_error(sampled.filter, model, truth=truth).mse[0])
    assert error < 1.005 * exact.history[-1] < 0.95 * exact.history[0]
    assert sampled.history[-1] == pytest.approx(error, 0.02)

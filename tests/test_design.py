import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.linalg
import scipy.optimize
from cases import DATA, PATH_MSE, random_model, random_weighted

import jdkf


@pytest.mark.parametrize(
    ("latency", "greedy", "target"), [(0, 0.4724, 0.41515), (1, 0.7528, 0.74065)]
)
def test_the_nine_node_path(latency, greedy, target):
    model, network = jdkf.load_scenario("path").model, jdkf.Network.path(9, latency=latency)
    design = jdkf.optimize(jdkf.WeightedFilter.from_blue(model, network), model)
    assert design.history[0] == pytest.approx(greedy, abs=5e-5)
    assert (
        np.mean(PATH_MSE[f"measurement_sharing/latency_{latency}"]) < design.history[-1] <= target
    )
    assert (np.diff(design.history) <= 0).all()

    # The design's error again, from its matrices alone.
    W = np.asarray(design.filter.weights)
    assert not W[np.abs(np.subtract.outer(range(9), range(9))) > 1].any()
    np.testing.assert_allclose(W.sum(1), np.broadcast_to(np.eye(3), (9, 3, 3)), atol=1e-12)
    W, K = W.swapaxes(1, 2).reshape(27, 27), scipy.linalg.block_diag(*design.filter.gains)
    keep = np.eye(27) - K @ scipy.linalg.block_diag(*model.C)
    noise = keep @ np.kron(np.ones((9, 9)), model.Q) @ keep.T + K @ model.R @ K.T
    cov = scipy.linalg.solve_discrete_lyapunov(keep @ np.kron(np.eye(9), model.A) @ W, noise)
    assert np.trace(cov if latency else W @ cov @ W.T) / 9 == pytest.approx(
        float(design.history[-1]), rel=1e-9
    )


def test_vmap_over_models_finds_each_kalman_gain():
    start = jdkf.WeightedFilter(jdkf.Network.path(1), [0.9], {})

    def gain(noise):
        design = jdkf.optimize(
            start, jdkf.Model(A=1, Q=1, C=[1], R=noise, x0=0, P0=1), max_steps=60
        )
        return design.filter.gains[0][0, 0], design.converged

    noises = np.array([0.5, 2, 30])
    gains, converged = jax.vmap(gain)(noises)
    predicted = (1 + np.sqrt(1 + 4 * noises)) / 2
    np.testing.assert_allclose(gains, predicted / (predicted + noises), rtol=1e-5)
    assert converged.all()


def test_the_worst_node_gains_what_the_mean_loses():
    model, network = jdkf.load_scenario("path").model, jdkf.Network.path(9, latency=1)
    start = jdkf.WeightedFilter.from_blue(model, network)
    designs = [jdkf.optimize(start, model, loss=loss) for loss in ("worst", "mean")]
    worst, mean = jdkf.steady_error([design.filter for design in designs], model)
    assert float(designs[0].history[-1]) == pytest.approx(float(worst.mse.max()))
    assert worst.mse.max() < 0.99 * mean.mse.max()
    assert worst.mse.mean() > mean.mse.mean()


def test_gains_without_a_limit_are_refused():
    blind = jdkf.Model(A=1, Q=1, C=[1, None], R=1, x0=0, P0=1)
    with pytest.raises(ValueError, match=r"No filter is stable at nodes \[1\]"):
        jdkf.WeightedFilter.from_blue(blind, jdkf.Network(2, []), max_steps=300)


def test_a_wild_optimiser_does_no_harm():
    model, network = random_model(1, (1, 1, 0)), jdkf.Network.path(3)
    start = random_weighted(network, model)
    wild = jdkf.optimize(
        start, model, loss=lambda e: e.mse[2], optimizer=optax.adam(30.0), max_steps=20
    )
    after = jdkf.steady_error(wild.filter, model)
    assert after.converged
    assert after.mse[2] <= jdkf.steady_error(start, model).mse[2] * (1 + 1e-12)
    with pytest.raises(ValueError, match="stable start"):
        jdkf.optimize(jax.tree.map(lambda x: 50 * x, start), model, loss="worst", max_steps=40)


@pytest.mark.slow
def test_consensus_weights_reach_scipys_optimum():
    model, network = jdkf.Model(A=0.9, Q=1, C=[1, 1], R=[1, 4], x0=0, P0=1), jdkf.Network.path(2)

    def error(taken):
        weights = [[1 - taken[0], taken[0]], [taken[1], 1 - taken[1]]]
        return float(jdkf.steady_error(jdkf.ConsensusFilter(network, weights), model).mse.mean())

    best = scipy.optimize.minimize(error, [0.5, 0.5], bounds=[(0, 1)] * 2)
    design = jdkf.optimize(jdkf.ConsensusFilter(network), model, max_steps=40)
    assert design.history[-1] == pytest.approx(best.fun, rel=1e-6)
    assert design.history[-1] < design.history[0]
    assert (design.filter.weights >= 0).all()
    with pytest.raises(TypeError, match="not LocalFilter"):
        jdkf.optimize(jdkf.LocalFilter(), model)


@pytest.mark.parametrize("options", [{}, {"directed": True, "latency": 1, "loss": [0.1, 0.2, 0]}])
def test_saving_and_loading_loses_nothing(tmp_path, options):
    network, path = jdkf.Network.path(4, **options), tmp_path / "design"
    for filter_ in (
        random_weighted(network, random_model(0)),
        jdkf.ConsensusFilter(network, rounds=3),
    ):
        jdkf.save(path, filter_)
        loaded = jdkf.load(path)
        assert jax.tree.structure(loaded) == jax.tree.structure(filter_)
        assert all(jax.tree.leaves(jax.tree.map(jnp.array_equal, loaded, filter_)))
    assert [file.name for file in tmp_path.iterdir()] == ["design"]


def test_a_version_1_design_still_opens():
    filter_ = jdkf.load(DATA / "design_v1.npz")
    assert [K.tolist() for K in filter_.gains] == [[[0.5], [0.25]], [[0.125, 0.0], [0.0, 0.75]]]
    assert filter_.weights[0].tolist() == [[[0.75, -0.5], [0.0, 0.75]], [[0.25, 0.5], [0.0, 0.25]]]
    assert filter_.network.latency == 1


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 3}, "Upgrade jdkf"),
        ({"format": "jdkf-scenario"}, "format"),
        ({"gains": np.array([None])}, "plain arrays"),
        ({"gains": np.full((2, 3), np.nan)}, "nan"),
        ({"own_weights": np.zeros((2, 2, 2))}, "do not sum"),
        ({"sizes": [1, 1]}, "sizes"),
    ],
)
def test_a_damaged_design_is_refused(tmp_path, change, message):
    np.savez(tmp_path / "bad.npz", **dict(np.load(DATA / "design_v1.npz")) | change)
    with pytest.raises(ValueError, match=message):
        jdkf.load(tmp_path / "bad.npz")


def test_a_failed_save_keeps_the_old_file(tmp_path, monkeypatch):
    def fill_the_disk(file, **arrays):
        file.write(b"half")
        raise OSError("No space left")

    (tmp_path / "design.npz").write_bytes(b"old")
    monkeypatch.setattr(np, "savez", fill_the_disk)
    with pytest.raises(OSError, match="No space"):
        jdkf.save(tmp_path / "design.npz", jdkf.ConsensusFilter(jdkf.Network.path(2)))
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [b"old"]


def test_a_version_2_design_still_opens_and_alone_runs_a_node():
    filter_, model = jdkf.load(DATA / "design_v2.npz", with_model=True)
    assert (filter_.message_size, model.sizes, model.d.tolist()) == (1, (1, 2), [0.5, 0, -1])
    ys, file = np.random.default_rng(0).normal(size=(4, 3)), np.load(DATA / "design_v2.npz")
    assert file["names"].tolist() == ["north", "süd"]
    x, rows = [file["x0"]] * 2, np.split(np.arange(3), np.cumsum(file["sizes"])[:-1])
    for y in ys:
        p = [file["A"] @ own + file["b"] for own in x]
        z = [
            own + file["gains"][:, r] @ (y[r] - file["d"][r] - file["C"][r] @ own)
            for own, r in zip(p, rows, strict=True)
        ]
        x = list(z)
        for (j, i), M, G in zip(file["links"], file["send"], file["receive"], strict=True):
            x[i] = x[i] + G @ (M @ z[j] - M @ z[i])
    np.testing.assert_allclose(jdkf.run(filter_, model, ys).mean[-1], x)


@pytest.mark.parametrize("changes", [{}, {"R": [1, 2, 3, 4]}])
def test_a_model_and_short_messages_are_saved_whole(tmp_path, changes):
    model, path = random_model(0, **changes), tmp_path / "design.npz"
    saved = jdkf.WeightedFilter.from_consensus(model, jdkf.Network.path(4), message_size=1), model
    jdkf.save(path, saved[0], model=model)
    assert eqx.tree_equal(jdkf.load(path, with_model=True), saved)
    np.savez(path, **dict(np.load(path)) | {"send": np.ones((6, 1, 2))})
    with pytest.raises(ValueError, match="products of receive and send"):
        jdkf.load(path)
    with pytest.raises(ValueError, match="holds no model"):
        jdkf.load(DATA / "design_v1.npz", with_model=True)

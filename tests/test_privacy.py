import decimal

import jax
import numpy as np
import oracles
import pytest
from cases import check_gradient, random_model, random_record, within_sampling_error

import jdkf
from jdkf import privacy

KEY = jax.random.key(0)
COUPLING = [0.5, 0.6, 0.7, 0.8, 0.9]
# The attacker's MSE by `split_std`, or without decomposition, from an independent implementation.
RING = {
    None: [0.131003033, 0.984496937, 0.984496937, 0.131003033, 0],
    0: [0.008015966, 0.058619283, 0.051611536, 0.006076041, 0],
    1: [0.167632485, 1.083316585, 0.901090705, 0.11217815, 0],
    10: [0.338644967, 2.428095311, 2.721324838, 0.442148156, 0],
    100: [0.345561418, 2.515979651, 2.870572067, 0.469457422, 0],
}


def ring(**options):
    defaults = {"noise_std": 1, "step_size": 0.25, "coupling": COUPLING}
    return jdkf.PrivateFilter(jdkf.Network.ring(5), **defaults | options)


@pytest.mark.parametrize("_", ["float64", pytest.param("float32", marks=pytest.mark.float32)])
def test_the_reference_ring(_):
    for split, expected in RING.items():
        mse = privacy.attacker_mse(ring(split_std=split, decompose=split is not None), [4])
        np.testing.assert_allclose(mse[:, 0], expected, rtol=1e-5)


@pytest.mark.float32
def test_a_traced_float32_figure_is_refused():
    with pytest.raises(ValueError, match="needs float64"):
        jax.vmap(lambda noise: privacy.attacker_mse(ring(noise_std=noise), [4]))(np.ones(2))


def regress_in_many_digits(decay, rounds):
    """The ring without decomposition, as one regression on all messages in 200 digits."""
    D = decimal.Decimal
    with decimal.localcontext(prec=200):
        units = np.eye(5 + 5 * rounds, dtype=int).astype(object) * D(1)
        secrets = public = units[:5] * D(10) ** 20
        before, seen = 0 * public, [public[4]]
        for k in range(rounds):
            noise = units[5 + 5 * k : 10 + 5 * k] * D(decay) ** k
            sent, before = public + noise - before, noise
            seen += [sent[0], sent[3], noise[4]]
            public = public + D("0.1875") * (
                np.roll(sent, 1, 0) + np.roll(sent, -1, 0) - 2 * public
            )
        rest = np.array([*seen, *secrets])
        for _ in seen:
            rest = rest[1:] - np.outer(rest[1:] @ rest[0] / (rest[0] @ rest[0]), rest[0])
        return (rest**2).sum(1).astype(float)


@pytest.mark.parametrize("decay", ["0.9", "0.5", "0.05"])
def test_accuracy_survives_noise_that_decays_by_fifty_orders(decay):
    mse = privacy.attacker_mse(ring(decay=float(decay), decompose=False), [4])
    np.testing.assert_allclose(
        mse[:4, 0], regress_in_many_digits(decay, 40)[:4], rtol=1e-6, atol=1e-13
    )
    assert (mse.max() < 1e-4) == (decay != "0.9")


def condition_in_many_digits(rounds):
    """The ring with decomposition, by updating a covariance in 150 digits."""
    D = decimal.Decimal

    def advance(rows):
        secret, public, private, before, noise = np.split(rows, 5)
        sent, flow = public + noise - before, coupling * (private - public)
        heard = D("0.1875") * (np.roll(sent, 1, 0) + np.roll(sent, -1, 0) - 2 * public)
        return np.vstack([secret, public + heard + flow, private - flow, noise, 0 * noise])

    with decimal.localcontext(prec=150):
        coupling = np.array([[D(str(u)) / 4] for u in COUPLING])
        secret, public, private, before, noise = np.split(np.eye(25, dtype=int).astype(object), 5)
        root = np.vstack([(secret + public + private) * D(10) ** 20, (public - private) * D(10)])
        P, sent = root.T @ root, public + noise - before
        for k in range(rounds):
            P[range(20, 25), range(20, 25)] = D("0.9") ** (2 * k)
            for row in [sent[0], sent[3], noise[4], *([] if k else [public[4], private[4]])]:
                seen = P @ row
                P = P - np.outer(seen, seen / (row @ seen))
            P = advance(advance(P).T)
        return P.diagonal()[:4].astype(float)


def test_accuracy_survives_many_rounds():
    mse = privacy.attacker_mse(ring(), [4], rounds=500)
    np.testing.assert_allclose(mse[:4, 0], condition_in_many_digits(500), rtol=1e-5)


def test_the_real_attack_has_the_promised_error():
    filter_, runs = ring(rounds=10, split_std=2), 1500
    secrets = np.array([30.0, -4, 1, 200, 7])[:, None]

    def miss(key):
        return privacy.attack(filter_, privacy.record(filter_, secrets, [1, 4], key)) - secrets

    misses = jax.vmap(miss)(jax.random.split(KEY, runs))
    expected = privacy.attacker_mse(filter_, [1, 4])
    np.testing.assert_allclose(
        (misses**2).mean(0), expected, rtol=4 * (2 / runs) ** 0.5, atol=1e-12
    )


def test_a_leaf_is_exposed_and_distant_nodes_are_not_identified():
    filter_ = jdkf.PrivateFilter(jdkf.Network.path(5), noise_std=1, rounds=100)
    assert privacy.exposed(filter_.network, [1]) == [0]
    mse = privacy.attacker_mse(filter_, 1)[:, 0]
    assert mse[0] < 1e-7
    assert mse[2] > 1e-2
    early = privacy.attacker_mse(filter_, 1, rounds=1)[:, 0]
    np.testing.assert_allclose(early, [101, 0, 101, np.inf, np.inf], rtol=1e-6)
    with pytest.raises(ValueError, match=r"Nodes \[0\] are exposed"):
        privacy.tune(filter_, random_model(0, (1,) * 5), [1], 0.1)


def test_nodes_that_mirror_each_other_cannot_be_told_apart():
    network = jdkf.Network(4, [(0, 1), (1, 2), (1, 3)])
    mse = privacy.attacker_mse(jdkf.PrivateFilter(network, noise_std=1, decay=0.2), 0)[:, 0]
    assert np.isinf(mse).tolist() == [False, False, True, True]


def test_enough_rounds_give_the_central_filter():
    model = random_model(0, (2, 1, 0, 1, 1), steps=4, R=[[[2, 1], [1, 2]], 1, None, 2, 3])
    ys = random_record(0, model, 4)
    mean, cov = oracles.conditioned(model, ys, np.zeros((5, 1)))
    for options in ({}, {"decompose": False}, {"decompose": False, "noise_std": 0}):
        estimate = jdkf.run(ring(rounds=400, **options), model, ys, key=KEY)
        oracles.assert_matches(estimate, (mean.repeat(5, 1), cov.repeat(5, 1)))


def test_the_error_against_a_filter_that_plays_every_round():
    model, rng, runs = random_model(1, (1,) * 5), np.random.default_rng(0), 20_000
    filter_, now = ring(rounds=4, noise_std=2, split_std=3), oracles.at(model, 0)
    W, u = 0.1875 * oracles.adjacency(filter_.network), 0.25 * np.array(COUPLING)[:, None]
    agreed = np.linalg.matrix_power(W + np.diag(1 - W.sum(1)), 4)
    x = rng.multivariate_normal(model.x0, model.P0, runs)
    means, M = np.tile(np.asarray(model.x0), (runs, 5, 1)), np.tile(np.asarray(model.P0), (5, 1, 1))
    scaled = 5 * now.C / now.R.diagonal()[:, None]
    for _ in range(3):
        x = x @ now.A.T + rng.multivariate_normal(now.b, now.Q, runs)
        y = x @ now.C.T + rng.multivariate_normal(np.zeros(5), now.R, runs)
        gamma = np.linalg.inv(now.A @ M @ now.A.T + now.Q) + scaled[:, :, None] * now.C[:, None]
        M, means = np.linalg.inv(np.tensordot(agreed, gamma, 1)), means @ now.A.T + now.b
        psi = means + np.einsum("iab,ib->ia", M, scaled) * (y - (means * now.C).sum(-1))[..., None]
        split, before = 3 * rng.normal(size=psi.shape), 0
        means, private = psi + split, psi - split
        for k in range(4):
            noise = 2 * 0.9**k * rng.normal(size=psi.shape)
            flow, heard = u * (private - means), W @ (means + noise - before) - 0.375 * means
            means, private, before = means + heard + flow, private - flow, noise
    exact = jdkf.exact_error(filter_, model, 3)
    played = ((means - x[:, None]) ** 2).sum(-1).mean(0)
    np.testing.assert_allclose(exact.mse[-1], played, rtol=4 * (2 / runs) ** 0.5)
    sampled = jdkf.monte_carlo(filter_, model, 3, runs, KEY)
    within_sampling_error(sampled, exact.mse, slice(None))
    assert (np.abs(sampled.bias) < 4 * np.sqrt(exact.mse / runs)[..., None]).all()


def test_noise_is_never_reused():
    """With no memory, equal records and isolated noise, the reports are the noise itself."""
    model = jdkf.Model(
        A=np.zeros((2, 2)), Q=[1, 1], C=[np.eye(2)] * 5, R=np.ones(10), x0=[0, 0], P0=[1, 1]
    )
    filter_, ys = ring(rounds=1, noise_std=0, split_std=1, step_size=1e-3), np.zeros((3000, 3, 10))
    noise = np.asarray(jdkf.run(filter_, model, ys, key=KEY).mean).reshape(3000, -1)
    assert np.unique(noise).size == noise.size
    np.testing.assert_allclose(np.corrcoef(noise.T), np.eye(30), atol=0.09)
    with pytest.raises(ValueError, match="key is missing"):
        jdkf.run(filter_, model, ys)


@pytest.mark.slow
def test_the_tuner_gives_the_required_privacy_for_less_error():
    model = jdkf.Model(A=0.9, Q=1, C=[1, 1, 1], R=[1, 1, 1], x0=0, P0=1)
    start = jdkf.PrivateFilter(jdkf.Network.ring(3), noise_std=1, rounds=8)
    level = float(privacy.attacker_mse(start, [2])[:2].min())
    tuned = privacy.tune(start, model, [2], level, max_steps=10)
    assert level <= privacy.attacker_mse(tuned, [2])[:2].min() < 1.001 * level
    assert (
        jdkf.steady_error(tuned, model).mse.mean()
        < 0.9 * jdkf.steady_error(start, model).mse.mean()
    )


def test_the_gradient_of_privacy():
    def total(point):
        noise, split, decay, coupling = point
        filter_ = ring(noise_std=noise, split_std=split, decay=decay, coupling=coupling, rounds=10)
        return privacy.attacker_mse(filter_, [4]).sum()

    check_gradient(total, (1.0, 2.0, 0.8, np.array(COUPLING)), step=1e-4, rtol=1e-4)


@pytest.mark.parametrize(
    ("network", "options", "message"),
    [
        (lambda: jdkf.Network.ring(5), {"decay": 1}, "decay must lie strictly between"),
        (lambda: jdkf.Network.ring(5), {"decay": 0}, "decay must lie strictly between"),
        (lambda: jdkf.Network.ring(5), {"step_size": 0.34}, r"1 / \(max degree \+ 1\) = 0.3333"),
        (lambda: jdkf.Network.ring(5), {"split_std": -1}, "split_std must not be negative"),
        (lambda: jdkf.Network.path(2), {"weights": [[0, 0.5], [0.6, 0]]}, "not symmetric"),
        (lambda: jdkf.Network.ring(5, directed=True), {}, "directed"),
        (lambda: jdkf.Network(3, [(0, 1)]), {}, "disconnected"),
        (lambda: jdkf.Network.ring(5, latency=1), {}, "latency 0"),
    ],
)
def test_errors_name_the_cause(network, options, message):
    with pytest.raises(ValueError, match=message):
        jdkf.PrivateFilter(network(), noise_std=1, **options)

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
import scipy.linalg
import scipy.optimize
from cases import check_gradient, covariance
from numpy.linalg import inv

from jdkf import Estimate, fusion

PARTS = [[2, 0], [0, 1, 2], [1]]
H = np.eye(3)[np.concatenate(PARTS)]
ROWS = [slice(0, 2), slice(2, 5), slice(5, 6)]
RULES = {
    "optimal": lambda a, b: fusion.optimal([a, b], jax.scipy.linalg.block_diag(a.cov, b.cov)),
    "intersection": lambda a, b: fusion.covariance_intersection([a, b]),
    "independent": lambda a, b: fusion.independent([a, b]),
    "inverse": fusion.inverse_covariance_intersection,
    "ellipsoidal": fusion.ellipsoidal_intersection,
}


def pair(seed):
    rng = np.random.default_rng(seed)
    joint, means = covariance(rng, 4), rng.normal(size=(2, 2))
    return Estimate(means[0], joint[:2, :2]), Estimate(means[1], joint[2:, 2:]), joint


def three(seed):
    rng = np.random.default_rng(seed)
    joint, z = covariance(rng, 6), rng.normal(size=6)
    return [Estimate(z[rows], joint[rows, rows]) for rows in ROWS], z, joint


def test_two_estimates_give_bar_shalom_and_campo():
    a, b, joint = pair(0)
    cross = joint[:2, 2:]
    gain = (a.cov - cross) @ inv(a.cov + b.cov - cross - cross.T)
    expected = a.mean + gain @ (b.mean - a.mean), a.cov - gain @ (a.cov - cross.T)
    oracles.assert_matches(fusion.optimal([a, b], joint), expected)


def test_a_prior_and_a_measurement_give_the_kalman_update():
    prior, C, y = pair(1)[0], np.array([[1.0, -2.0]]), Estimate(0.7, 0.3)
    gain = prior.cov @ C.T @ inv(C @ prior.cov @ C.T + y.cov)
    expected = prior.mean + gain @ (y.mean - C @ prior.mean), prior.cov - gain @ C @ prior.cov
    joint = scipy.linalg.block_diag(prior.cov, y.cov)
    oracles.assert_matches(fusion.optimal([prior, y], joint, [np.eye(2), C]), expected)
    oracles.assert_matches(fusion.independent([prior, y], [[0, 1], C]), expected)


def test_disjoint_parts_are_concatenated():
    a, b, joint = pair(2)
    order = np.argsort([3, 0, 1, 2])
    expected = np.concatenate([a.mean, b.mean])[order], joint[np.ix_(order, order)]
    oracles.assert_matches(fusion.optimal([a, b], joint, [[3, 0], [1, 2]]), expected)


def test_two_identical_estimates_give_that_estimate():
    a = pair(3)[0]
    oracles.assert_matches(fusion.optimal([a, a], np.kron(np.ones((2, 2)), a.cov)), (a.mean, a.cov))
    for name in ("intersection", "inverse", "ellipsoidal"):
        oracles.assert_matches(RULES[name](a, a), (a.mean, a.cov))


@pytest.mark.parametrize("name", [name for name in RULES if name != "inverse"])
def test_an_exact_coordinate_stays_exact(name):
    exact, other = Estimate([1, 2], [0, 3]), pair(4)[1]
    nearly = RULES[name](Estimate([1, 2], [1e-11, 3]), other)
    fused = RULES[name](exact, other)
    assert (fused.mean[0], fused.cov[0, 0]) == pytest.approx((1, 0), abs=1e-12)
    if name != "intersection":
        oracles.assert_matches(fused, (nearly.mean, nearly.cov), 1e-8)


@pytest.mark.float32
def test_units_a_million_times_larger_change_nothing():
    (a, b, joint), units = pair(5), np.array([1e6, 1])

    def scaled(estimate):
        return Estimate(estimate.mean * units, estimate.cov * np.outer(units, units))

    gain, wide = oracles.best_unbiased(np.tile(np.eye(2), (2, 1)), joint), np.tile(units, 2)
    fused = fusion.optimal([scaled(a), scaled(b)], joint * np.outer(wide, wide))
    np.testing.assert_allclose(fused.cov / np.outer(units, units), gain @ joint @ gain.T, rtol=1e-4)
    for rule in (RULES["ellipsoidal"], lambda *e: fusion.covariance_intersection(e, weights="det")):
        np.testing.assert_allclose(
            rule(scaled(a), scaled(b)).mean / units, rule(a, b).mean, atol=2e-3
        )


@pytest.mark.parametrize("weights", ["trace", "det", "fast", "uniform", [0.2, 0.5, 0.3]])
def test_intersection_is_conservative_and_optimal_is_best(weights):
    for seed in range(12):
        estimates, z, joint = three(seed)
        chosen = np.asarray(fusion.intersection_weights(estimates, PARTS, weights))
        information = scipy.linalg.block_diag(
            *(w * inv(e.cov) for w, e in zip(chosen, estimates, strict=True))
        )
        cov = inv(H.T @ information @ H)
        gain = cov @ H.T @ information
        oracles.assert_matches(
            fusion.covariance_intersection(estimates, PARTS, weights), (gain @ z, cov)
        )
        true = gain @ joint @ gain.T
        assert np.linalg.eigvalsh(cov - true).min() > -1e-10
        assert np.linalg.eigvalsh(true - fusion.optimal(estimates, joint, PARTS).cov).min() > -1e-10


@pytest.mark.parametrize("name", ["independent", "inverse", "ellipsoidal"])
def test_optimal_is_no_worse_than_the_other_rules(name):
    for seed in range(8):
        a, b, joint = pair(seed)
        units = [(Estimate(u[:2], a.cov), Estimate(u[2:], b.cov)) for u in np.eye(4)]
        gain = np.array([RULES[name](*unit).mean for unit in units]).T
        assert (
            np.linalg.eigvalsh(gain @ joint @ gain.T - fusion.optimal([a, b], joint).cov).min()
            > -1e-10
        )


@pytest.mark.parametrize(("rule", "size"), [("trace", np.trace), ("det", np.linalg.det)])
def test_weights_match_scipy_on_the_boundary_too(rule, size):
    on_boundary = 0
    for seed in range(12):
        estimates = three(seed)[0]
        estimates[1] = Estimate(estimates[1].mean, estimates[1].cov * (1 + seed))
        blocks = np.array(
            [H[r].T @ inv(e.cov) @ H[r] for r, e in zip(ROWS, estimates, strict=True)]
        )
        best = scipy.optimize.minimize(
            lambda w, blocks=blocks: np.log(size(inv(np.tensordot(w, blocks, 1)))),
            np.full(3, 1 / 3),
            bounds=[(1e-12, 1)] * 3,
            constraints={"type": "eq", "fun": lambda w: w.sum() - 1},
            tol=1e-14,
        )
        weights = fusion.intersection_weights(estimates, PARTS, rule)
        np.testing.assert_allclose(weights, best.x, atol=2e-6)
        on_boundary += bool((weights == 0).any())
    assert 0 < on_boundary < 12


def test_inverse_intersection_follows_its_formula():
    a, b = Estimate([1, 2], [[2, 1], [1, 1]]), Estimate([0, -1], [[1, -0.5], [-0.5, 3]])

    def fused(w):
        common = inv(w * a.cov + (1 - w) * b.cov)
        cov = inv(inv(a.cov) + inv(b.cov) - common)
        return cov @ (
            (inv(a.cov) - w * common) @ a.mean + (inv(b.cov) - (1 - w) * common) @ b.mean
        ), cov

    best = scipy.optimize.minimize_scalar(
        lambda w: np.trace(fused(w)[1]), bounds=(0, 1), options={"xatol": 1e-10}
    )
    oracles.assert_matches(fusion.inverse_covariance_intersection(a, b), fused(best.x), 1e-6)
    with pytest.raises(ValueError, match="singular"):
        fusion.inverse_covariance_intersection(Estimate([0, 0], [0, 1]), b)


def test_ellipsoidal_intersection_follows_its_formula():
    a, b = Estimate([1, 2], [[2, 1], [1, 1]]), Estimate([0, -1], [[1, -0.5], [-0.5, 3]])
    ratios, basis = scipy.linalg.eigh(b.cov, a.cov)
    A, B, common = inv(a.cov), inv(b.cov), basis / np.maximum(ratios, 1) @ basis.T
    mutual = inv(A + B - 2 * common) @ ((B - common) @ a.mean + (A - common) @ b.mean)
    cov = inv(A + B - common)
    oracles.assert_matches(
        RULES["ellipsoidal"](a, b), (cov @ (A @ a.mean + B @ b.mean - common @ mutual), cov)
    )


@pytest.mark.parametrize("name", RULES)
@pytest.mark.slow
def test_gradients_pass_through_a_vmapped_rule(name):
    """The second problem has repeated eigenvalues, and its best weight is on the boundary."""
    covs = np.array([[[[2, 1], [1, 1]], np.eye(2)], [[[1, -0.5], [-0.5, 3]], 2 * np.eye(2)]])

    def total(point):
        fused = jax.vmap(RULES[name])(*map(Estimate, *point))
        return jnp.sin(fused.mean).sum() + (fused.cov**2).sum()

    check_gradient(total, (np.arange(8.0).reshape(2, 2, 2), covs), step=1e-5, rtol=1e-4)


def test_a_batch_broadcasts():
    a, others = pair(0)[0], [pair(seed)[1] for seed in range(3)]
    batch = fusion.covariance_intersection([a, jax.tree.map(lambda *x: jnp.stack(x), *others)])
    for i, other in enumerate(others):
        oracles.assert_matches(RULES["intersection"](a, other), (batch.mean[i], batch.cov[i]))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"parts": [[0, 1], [1, 3]]}, "No estimate covers coordinate 2"),
        ({"parts": [[0, 1], [1, 2]], "state_size": 4}, "No estimate covers coordinate 3"),
        ({"parts": [[0, 1], [1, 2]], "state_size": 2}, "coordinate 2, which is out of range"),
        ({"parts": [[0, 1], [-1, 2]]}, "out of range"),
        ({"parts": [[0, 1], [2]]}, r"estimates\[1\] has 2 coordinates"),
        ({"parts": [np.ones((2, 2))] * 2}, "only 1 directions"),
        ({"weights": [1.5, -0.5]}, r"weights\[1\] is negative"),
        ({"weights": [0.5, 0.4]}, "sum to 0.9"),
        ({"weights": "best"}, "one of"),
        ({"parts": [[0, 1], [1, 2]], "weights": [1, 0]}, "weight zero"),
    ],
)
def test_errors_name_the_cause(options, message):
    with pytest.raises(ValueError, match=message):
        fusion.covariance_intersection(pair(0)[:2], **options)


@pytest.mark.slow
def test_split_intersection_is_its_formula_at_the_best_weight_and_never_overconfident():
    for seed in range(12):
        rng = np.random.default_rng(seed)
        joint, own, means = covariance(rng, 6), covariance(rng, 3, 2), rng.normal(size=(2, 3))
        shared = [joint[:3, :3], joint[3:, 3:]]

        def formula(w, shared=shared, own=own):
            each = np.linalg.inv([shared[0] / w + own[0], shared[1] / (1 - w) + own[1]])
            return np.linalg.inv(each.sum(0)), np.linalg.solve(each.sum(0), each)

        best = scipy.optimize.minimize_scalar(
            lambda w: formula(w)[0].trace(), bounds=(0, 1), options={"xatol": 1e-9}
        )
        cov, gains = formula(best.x)
        estimates = list(map(Estimate, means, shared + own))
        fused = fusion.split_covariance_intersection(estimates, list(own))
        apart = (gains @ own @ gains.swapaxes(1, 2)).sum(0)
        np.testing.assert_allclose(fused.cov, cov, atol=1e-5)
        np.testing.assert_allclose(fused.mean, np.einsum("nij,nj->i", gains, means), atol=1e-5)
        np.testing.assert_allclose(fused.independent, apart, atol=1e-5)
        true = np.hstack(gains) @ joint @ np.hstack(gains).T + apart
        assert np.linalg.eigvalsh(fused.cov - true).min() > -1e-5


@pytest.mark.slow
def test_split_intersection_lies_between_the_two_plain_rules():
    split, rng = fusion.split_covariance_intersection, np.random.default_rng(0)
    estimates = [Estimate(rng.normal(size=(4, n)), covariance(rng, n, 4)) for n in (2, 3)]
    parts, covs = [[0, 2], [0, 1, 2]], [estimate.cov for estimate in estimates]
    plain = fusion.covariance_intersection, fusion.independent
    for shares, rule in zip(([None, None], covs), plain, strict=True):
        found, expected = split(estimates, shares, parts), rule(estimates, parts)
        np.testing.assert_allclose(found.mean, expected.mean, atol=1e-5)
        np.testing.assert_allclose(found.cov, expected.cov, atol=1e-5)
    with pytest.raises(
        ValueError, match=r"estimates\[1\].cov less independent\[1\].* is not positive"
    ):
        split(estimates, [None, 2 * covs[1]], parts)

import jax
import numpy as np
import oracles
import pytest
from cases import random_model, random_record, within_sampling_error

import jdkf

KEY = jax.random.key(0)


@pytest.mark.parametrize("tolerance", [1e-6, pytest.param(1e-3, marks=pytest.mark.float32)])
def test_the_rod_of_noack_sijs_and_hanebeck(tolerance):
    rod = jdkf.load_scenario("rod")
    model, ys = rod.model, np.full((60, 5), 300.0)
    bound = jdkf.PartitionedFilter(rod.parts, fusion="bound")
    optimal = jdkf.PartitionedFilter(rod.parts).fuse(model, ys)
    assert np.trace(optimal.cov[0]) == pytest.approx(18702.237, rel=tolerance)
    assert np.trace(bound.fuse(model, ys).cov[0]) == pytest.approx(58630.660, rel=tolerance)
    assert jdkf.exact_error(bound, model, 60).mse[-1, 0] == pytest.approx(18783.262, rel=tolerance)
    np.testing.assert_allclose(optimal.mean, 300, rtol=tolerance)
    assert np.flatnonzero(rod.truth.b).tolist() == [29, 49, 69]
    assert rod.truth.b[np.array([29, 49, 69])].tolist() == [-10, 15, -10]


def test_optimal_fusion_reports_its_true_error():
    rod = jdkf.scenarios.rod(8, sensors=2)
    model, filter_ = rod.model, jdkf.PartitionedFilter(rod.parts)
    ys = jdkf.simulate(model, 8, KEY)[1]
    whole, exact = jdkf.run(filter_, model, ys), jdkf.exact_error(filter_, model, 8)
    np.testing.assert_allclose(whole.cov, exact.cov, atol=1e-7)
    sampled = jdkf.monte_carlo(filter_, model, 8, 3000, KEY)
    within_sampling_error(sampled, np.einsum("tnii->tn", whole.cov))
    at = np.array([5, 2, -3])
    oracles.assert_matches(filter_.fuse(model, ys, at=at), (whole.mean[at], whole.cov[at]), 1e-7)
    last = [jax.tree.map(lambda x: x[-1], e) for e in filter_.local_estimates(model, ys)]
    by_hand = jdkf.fusion.optimal(last, filter_.joint_cov(model, ys), rod.parts)
    oracles.assert_matches(by_hand, (whole.mean[-1, 0], whole.cov[-1, 0]), 1e-6)
    assert jdkf.bandwidth(filter_, model) == {(0, 2): 6, (1, 2): 7}


def test_the_books_are_right_for_wrong_local_models_and_gaps():
    parts, model = [[1, 0], [1, 2]], random_model(0, (1, 2), state=3, steps=4)
    locals_ = [random_model(1, (1,)), random_model(2, (2,))]
    filter_, ys = jdkf.PartitionedFilter(parts, locals_), random_record(1, model, 4)

    def joined(ys):
        records = zip(locals_, (ys[:, :1], ys[:, 1:]), strict=True)
        return np.hstack(
            [oracles.conditioned(m, y, np.zeros((1, 1)))[0][-1, 0] for m, y in records]
        )

    estimates = filter_.local_estimates(model, ys)
    np.testing.assert_allclose(np.hstack([e.mean[-1] for e in estimates]), joined(ys), atol=1e-10)
    (x, X, y, Y, noise), index = oracles.joint_gaussian(model, 4), np.concatenate(parts)
    y = y + 0 * ys
    spread = (
        np.array([joined(y + Y[..., s]) - joined(y) for s in range(len(noise))]).T - X[-1, index]
    )
    bias = joined(y) - x[-1, index]
    expected = spread @ noise @ spread.T + np.outer(bias, bias)
    np.testing.assert_allclose(filter_.joint_cov(model, ys), expected, atol=1e-9)


def test_default_local_models_are_unbiased_on_any_model():
    model = random_model(3, (1, 1), state=3, steps=5, C=[[1, 2, 0], [0, 0, 1]])
    filter_ = jdkf.PartitionedFilter([[0, 1], [2, 1]], fusion="bound")
    np.testing.assert_allclose(jdkf.exact_error(filter_, model, 5).bias, 0, atol=1e-12)


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ([[0], [1]], "No part covers coordinate 2"),
        ([[0, 1], [2, 3]], "out of range"),
        ([[0, 2], [1, 2]], r"C\[0\] measures coordinate 1"),
        ([[0, 1, 2]], "1 parts, but the model has 2"),
    ],
)
def test_parts_must_fit_the_model(parts, message):
    model = random_model(3, (1, 1), state=3, C=[[1, 2, 0], [0, 0, 1]])
    with pytest.raises(ValueError, match=message):
        jdkf.run(jdkf.PartitionedFilter(parts), model, np.zeros((1, 2)))


@pytest.mark.slow
def test_the_error_has_a_limit_although_the_rod_wanders():
    rod = jdkf.scenarios.rod(6, sensors=3)
    filter_ = jdkf.PartitionedFilter(rod.parts, fusion="bound")
    steady = jdkf.steady_error(filter_, rod.model, truth=rod.truth)
    exact = jdkf.exact_error(filter_, rod.model, 400, truth=rod.truth)
    assert steady.converged
    np.testing.assert_allclose(steady.mse, exact.mse[-1], rtol=1e-7)


@pytest.mark.slow
def test_records_with_gaps_of_their_own():
    rod = jdkf.scenarios.rod(4, sensors=2)
    filter_, ys = jdkf.PartitionedFilter(rod.parts), random_record(0, rod.model, 2, 4, gaps=0.4)
    batch, single = jdkf.run(filter_, rod.model, ys), filter_.fuse(rod.model, ys[1])
    oracles.assert_matches(single, (batch.mean[1, -1], batch.cov[1, -1]), 1e-7)


@pytest.mark.parametrize(
    ("A", "nodes"),
    [
        ([[0.9, 0.3], [-0.1, 1.3]], [0, 1]),
        ([[0.5, 0.3], [0, 1]], [0]),
        ([[1.3, 0.3], [0, 0.5]], []),
        ([[0.9, 0.1], [0.1, 0.9]], []),
        ([[0.9, 0.3], [-0.1, 0.9]], []),
    ],
)
def test_it_warns_exactly_where_its_error_grows(A, nodes, recwarn):
    model = jdkf.Model(A=A, Q=[1, 1], C=list(np.eye(2)), R=[1, 1], x0=[0, 0], P0=[1, 1])
    mse = jdkf.exact_error(jdkf.PartitionedFilter([[0], [1]]), model, 80).mse[:, 0]
    assert (mse[-1] > 1.2 * mse[39]) == bool(nodes)
    messages = {str(warning.message) for warning in recwarn}
    assert len(messages) == bool(nodes)
    assert all(f"nodes {nodes}" in text and "CentralFilter" in text for text in messages)

"""The branches for accelerators: their memory is bounded, and their results are the CPU's."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import random_model, random_record

import jdkf
from jdkf.engine import chunks, footprint
from jdkf.linalg import recursion

KEY = jax.random.key(0)


def ring(nodes):
    return random_model(0, (2,) * nodes, state=3), jdkf.Network.ring(nodes)


def temporary_bytes(function, *arguments):
    """XLA's own count, which owes nothing to `footprint`. Nothing is run."""
    return jax.jit(function).lower(*arguments).compile().memory_analysis().temp_size_in_bytes


def test_the_peak_counts_what_is_held_at_once():
    def chain(length):
        x = jnp.ones(1000, jnp.float32)
        for _ in range(length):
            x = jnp.sin(x)
        return x

    assert footprint.peak(lambda: chain(1)) == footprint.peak(lambda: chain(9)) == 8000
    assert footprint.peak(lambda: [chain(3) for _ in range(5)]) == 24_000
    # A loop's body counts once, beside what its caller holds.
    looped = footprint.peak(lambda: jax.lax.fori_loop(0, 7, lambda _, x: x + chain(2), chain(1)))
    assert looped == pytest.approx(12_000, abs=32)


@pytest.mark.slow
@pytest.mark.float32
@pytest.mark.usefixtures("accelerator")
def test_monte_carlo_with_gains_for_each_run_fits_an_accelerator():
    model, network = ring(30)

    def sample(model):
        return jdkf.monte_carlo(jdkf.BlueFilter(network), model, 10, 100_000, KEY, missing=0.1)

    # The lower bound is there because narrow turns would leave the device idle.
    assert 0.1 < temporary_bytes(sample, model) / footprint.WORKING_BYTES < 1.5


@pytest.mark.slow
@pytest.mark.float32
@pytest.mark.usefixtures("accelerator")
def test_records_with_their_own_gaps_fit_an_accelerator():
    model, network = ring(30)
    ys = jax.ShapeDtypeStruct((50_000, 2, 60), jnp.float32)

    def means(ys):
        return jdkf.run(jdkf.BlueFilter(network), model, ys, covariances=False).mean

    assert temporary_bytes(means, ys) < 1.5 * footprint.WORKING_BYTES


@pytest.mark.float32
@pytest.mark.usefixtures("accelerator")
def test_records_with_shared_gains_fit_an_accelerator():
    model, ys = random_model(0), jax.ShapeDtypeStruct((1_000_000, 200, 4), jnp.float32)

    def means(ys):
        return jdkf.run(jdkf.CentralFilter(), model, ys, has_gaps=False, covariances=False).mean

    assert temporary_bytes(means, ys) < footprint.WORKING_BYTES


def test_the_memory_changes_no_run(request, monkeypatch):
    model = random_model(0, (1, 1))
    network = jdkf.Network.path(2, loss=0.3)
    filters = [
        jdkf.LocalFilter(),
        jdkf.WeightedFilter(network, np.ones((2, 2, 1)) / 9, {(0, 1): 0.5}),
    ]
    abreast = []

    def sample():
        jax.clear_caches()
        return [each.mse for each in jdkf.monte_carlo(filters, model, 3, 7001, KEY)]

    def share(count, each, original=footprint.share):
        monkeypatch.setattr(footprint, "WORKING_BYTES", room.pop(0) * each)
        abreast.append(original(count, each))
        return abreast[-1]

    on_cpu, room = sample(), [2, 100]
    request.getfixturevalue("accelerator")
    monkeypatch.setattr(footprint, "share", share)
    for _ in range(2):
        np.testing.assert_allclose(sample(), on_cpu, rtol=1e-12)
    assert abreast == [2, 5] == [2, chunks.chunking(model, 7001)[0]]


@pytest.mark.parametrize("gaps", [0, 0.25])
def test_groups_change_no_estimate(gaps, request, monkeypatch):
    model = random_model(0)
    ys = random_record(0, model, 101, 4, gaps=gaps)
    whole = jdkf.run(jdkf.CentralFilter(), model, ys)
    request.getfixturevalue("accelerator")
    monkeypatch.setattr(footprint, "WORKING_BYTES", 10_000)
    monkeypatch.setattr(recursion, "MOST_NUMBERS", 500)
    grouped = jdkf.run(jdkf.CentralFilter(), model, ys)
    np.testing.assert_allclose(grouped.mean, whole.mean, atol=1e-12)
    np.testing.assert_allclose(grouped.cov, whole.cov, atol=1e-12)


def test_sums_that_cannot_fit_are_refused_in_one_line(monkeypatch):
    monkeypatch.setattr(footprint, "available", lambda: 5e8)
    message = r"^Monte Carlo over 10,000,000 steps needs about .* GB.* 0.5 GB. Use fewer steps"
    with pytest.raises(ValueError, match=message) as refusal:
        jdkf.monte_carlo(jdkf.CentralFilter(), random_model(0), 10**7, 10, KEY, missing=0.1)
    assert "\n" not in str(refusal.value)

"""Limits of slow, marginal, non-normal and badly scaled systems, against extended precision."""

import jax
import numpy as np
import pytest

import jdkf
from jdkf.engine import settle


def test_an_impatient_search_leaves_a_cycle_but_follows_a_slow_limit():
    @jax.jit
    def search(model, most=3000):
        return settle.settle(jdkf.CentralFilter(), model, most, patient=False)

    def rotating(radius, angle):
        A = radius * np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
        return jdkf.Model(A=A, Q=[1e-4, 1e-4], C=[[1e-9, 0]], R=1, x0=[0, 0], P0=[100, 1])

    assert search(rotating(0.99, 0)).settled.all()
    cycling = rotating(1, 1)
    left = search(cycling)
    assert not left.settled.any()
    early = settle.settle(jdkf.CentralFilter(), cycling, 128)
    assert np.asarray(left.gains) == pytest.approx(np.asarray(early.gains), rel=1e-9, abs=0)

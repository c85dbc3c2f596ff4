"""Compiling entry points, and running them from several threads."""

import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jdkf import _compile, _inputs, _threads
from jdkf.linalg import small


def test_only_a_new_shape_or_static_value_compiles_again():
    traces = []

    @_compile.compiled
    def repeat(x, *, times, label):
        traces.append(times)
        return {"values": jnp.tile(x, times), "label": label, "times": times, "nothing": None}

    for x, times in [([1.0], 2), ([3.0], 2), ([3.0], 3), ([1.0, 2.0], 3)]:
        result = repeat(np.array(x), times=times, label="copies")
        assert result.pop("values").tolist() == x * times
        assert result == {"label": "copies", "times": times, "nothing": None}
        assert type(result["times"]) is int
    assert traces == [2, 3, 3]


def test_a_trace_is_noticed_without_a_traced_argument():
    seen = []

    def note(x):
        seen.append(_inputs.in_trace())
        return x

    for call in (note, jax.jit(note), jax.grad(note), jax.checkpoint(note)):
        call(1.0)
    assert seen == [False, True, False, True]


def test_threads_are_reused_and_follow_each_callers_precision():
    both = threading.Barrier(2, timeout=60)

    def look(_):
        both.wait()
        return threading.current_thread(), jnp.zeros(()).dtype

    found = []
    for wide in (False, True):
        with jax.enable_x64(wide):
            threads, dtypes = zip(*_threads.concurrently(look, range(2), 2), strict=True)
        assert set(dtypes) == {np.dtype("float64" if wide else "float32")}
        found.append(set(threads))
    assert found[0] == found[1]


def test_a_nested_call_does_not_wait_for_the_threads_of_its_caller():
    all_four = threading.Barrier(4, timeout=60)

    def outer(_):
        return list(_threads.concurrently(lambda _: all_four.wait(), range(2), 2))

    assert sorted(np.ravel(list(_threads.concurrently(outer, range(2), 2)))) == [0, 1, 2, 3]


def test_threads_work_again_after_an_error():
    with pytest.raises(ZeroDivisionError):
        list(_threads.concurrently(lambda n: 1 / n, range(8), 2))
    assert list(_threads.concurrently(lambda n: 1 / n, [1, 2, 4], 2)) == [1, 0.5, 0.25]


def test_storing_changes_no_value():
    values = np.tile(np.float32([0, -0.0, 0.1, -3e38, np.inf, -np.inf, np.nan]), small.STORE)
    stored = jax.jit(small.store)(values)
    np.testing.assert_array_equal(stored, values)
    np.testing.assert_array_equal(np.signbit(stored), np.signbit(values))

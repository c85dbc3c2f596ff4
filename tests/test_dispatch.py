"""Compiling entry points, and running them from several threads."""

import contextlib
import os
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jdkf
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


@pytest.mark.parametrize(
    "setting",
    [
        lambda: jax.debug_nans(True),
        lambda: jax.threefry_partitionable(False),
        lambda: jax.numpy_rank_promotion("warn"),
        lambda: jax.numpy_dtype_promotion("strict"),
        lambda: jax.default_matmul_precision("bfloat16"),
        lambda: jax.default_prng_impl("rbg"),
        lambda: jax.default_device(jax.devices()[0]),
        lambda: jax.transfer_guard_device_to_host("log"),
        lambda: jax.set_mesh(jax.make_mesh((1,), ("any",))),
        lambda: np.errstate(over="raise"),
        jax.disable_jit,
    ],
)
def test_threads_follow_a_setting_and_then_forget_it(setting):
    def look(_):
        return dict(jax.config.values), jax.sharding.get_mesh(), np.geterr()

    def nested(_):
        return list(_threads.concurrently(look, range(2), 2))

    for context in (setting, contextlib.nullcontext):
        with context():
            assert list(_threads.concurrently(nested, range(2), 2)) == [[look(0)] * 2] * 2


def test_a_key_gives_the_same_runs_in_threads_as_in_the_caller():
    model = jdkf.Model(A=0.9, Q=1, C=[1, 2], R=[1, 1], x0=0, P0=1)

    def sample(key):
        return jdkf.monte_carlo(jdkf.CentralFilter(), model, 2, 5000, key).mse

    with jax.threefry_partitionable(False):
        key = jax.random.key(0)
        np.testing.assert_allclose(sample(key), jax.jit(sample)(key), rtol=1e-12)


def test_monte_carlo_runs_where_nothing_is_staged():
    def sample():
        model = jdkf.Model(A=0.9, Q=1, C=[1], R=1, x0=0, P0=1)
        return jdkf.monte_carlo(jdkf.CentralFilter(), model, 2, 10, jax.random.key(0)).mse

    def constant():
        with jax.ensure_compile_time_eval():
            return np.asarray(sample())

    expected = sample()
    np.testing.assert_allclose(jax.jit(constant)(), expected, rtol=1e-12)
    with jax.disable_jit():
        np.testing.assert_allclose(sample(), expected, rtol=1e-12)


def test_a_nested_call_does_not_wait_for_the_threads_of_its_caller():
    all_four = threading.Barrier(4, timeout=60)

    def outer(_):
        return list(_threads.concurrently(lambda _: all_four.wait(), range(2), 2))

    assert sorted(np.ravel(list(_threads.concurrently(outer, range(2), 2)))) == [0, 1, 2, 3]


def test_threads_work_again_after_an_error():
    with pytest.raises(ZeroDivisionError):
        list(_threads.concurrently(lambda n: 1 / n, range(8), 2))
    assert list(_threads.concurrently(lambda n: 1 / n, [1, 2, 4], 2)) == [1, 0.5, 0.25]


@pytest.fixture
def options_of(monkeypatch):
    """Compiles a new program as the command would, and returns the options that XLA was given."""
    given, jit = {}, jax.jit

    def spy(function, compiler_options=None, **others):
        if function.__name__ == "square":
            given.update(compiler_options or {})
        return jit(function, compiler_options=compiler_options, **others)

    def square(x):
        return x * x

    def options_of(compile_):
        assert compile_(square)(np.array(3.0)) == 9
        return given

    # XLA reads its flags once, and must not see those that a test makes up.
    jnp.zeros(()).block_until_ready()
    monkeypatch.delenv("XLA_FLAGS", raising=False)
    monkeypatch.setattr(jax, "jit", spy)
    monkeypatch.setattr(_compile, "_quick", {})
    _compile.prefer_quick_compilation()
    _compile._is_usable.cache_clear()
    yield options_of
    _compile._is_usable.cache_clear()


def test_an_unknown_option_is_left_out(options_of):
    _compile._quick["xla_cpu_option_of_another_release"] = 1
    options = options_of(_compile.compiled_wide)
    assert "xla_cpu_option_of_another_release" not in options
    assert options["xla_backend_optimization_level"] == 1


@pytest.mark.usefixtures("accelerator")
def test_an_accelerator_keeps_its_optimisation(options_of):
    with _compile.hurried():
        assert options_of(_compile.compiled_briefly) == {}
    assert "XLA_FLAGS" not in os.environ


@pytest.mark.parametrize("in_file", [False, True])
def test_the_users_flags_are_kept_and_win(options_of, in_file, monkeypatch, tmp_path):
    flag, file = "--xla_backend_optimization_level=3", tmp_path / "flags"
    file.write_text(flag)
    monkeypatch.setenv("XLA_FLAGS", given := str(file) if in_file else flag)
    _compile.prefer_quick_compilation()
    assert "xla_backend_optimization_level" not in options_of(_compile.compiled)
    assert os.environ["XLA_FLAGS"] == given


def test_storing_changes_no_value():
    values = np.tile(np.float32([0, -0.0, 0.1, -3e38, np.inf, -np.inf, np.nan]), small.STORE)
    stored = jax.jit(small.store)(values)
    np.testing.assert_array_equal(stored, values)
    np.testing.assert_array_equal(np.signbit(stored), np.signbit(values))

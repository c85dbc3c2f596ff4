"""Ctrl-C ends Monte Carlo, wherever it runs."""

import os
import signal
import subprocess
import sys
import threading
from pathlib import Path

import jax
import numpy as np
import pytest

import jdkf
from jdkf import _threads
from jdkf.engine import chunks

KEY, PATIENCE = jax.random.key(0), 60
MODEL = jdkf.Model(A=0.9, Q=1, C=[1, 2], R=[1, 1], x0=0, P0=1)

CALLS = {
    "monte_carlo": lambda steps, runs: jdkf.monte_carlo(
        jdkf.LocalFilter(), MODEL, steps, runs, KEY
    ),
    "compare": lambda steps, runs: jdkf.compare(
        MODEL,
        jdkf.Network.path(2),
        KEY,
        filters={"local": jdkf.LocalFilter()},
        steps=steps,
        runs=runs,
    ),
}


@pytest.fixture(autouse=True)
def interruptible():
    """A shell's background jobs inherit an order to ignore the signal."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.parametrize("cores", [1, 2])
@pytest.mark.parametrize("name", CALLS)
def test_an_interrupt_stops_every_thread_within_its_run(name, cores, monkeypatch):
    steps, ends, threads = 100_000, [], set()
    sent, heard = threading.Lock(), threading.Event()

    def resume(state, program, span, mesh, original=chunks._resume):
        threads.add(threading.current_thread())
        ends.append(span[1, 1])
        state = original(state, program, span, mesh)
        if sent.acquire(blocking=False):
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        assert heard.wait(PATIENCE)
        return state

    monkeypatch.setattr(_threads, "workers", lambda *_: cores)
    monkeypatch.setattr(chunks, "_resume", resume)
    with pytest.raises(KeyboardInterrupt):
        CALLS[name](steps, 10**5)
    heard.set()
    for thread in list(threads):
        thread.join(PATIENCE)
        assert not thread.is_alive()
    assert len(ends) <= cores
    assert max(ends) < steps - 1


def test_where_the_calls_end_changes_no_bit(monkeypatch):
    results = []
    for seconds in (0, 0.002, 1000):
        monkeypatch.setattr(chunks, "CALL_SECONDS", seconds)
        results.append(jdkf.monte_carlo(jdkf.LocalFilter(), MODEL, 7, 9001, KEY, missing=0.2))
    for result in results[1:]:
        jax.tree.map(np.testing.assert_array_equal, result, results[0])
    whole = jax.jit(
        lambda key: jdkf.monte_carlo(jdkf.LocalFilter(), MODEL, 7, 9001, key, missing=0.2)
    )
    np.testing.assert_allclose(whole(KEY).mse, results[0].mse, rtol=1e-6)


@pytest.mark.slow
def test_the_command_ends_quietly_without_waiting_for_its_threads():
    code = """if True:
        import sys, threading
        from jdkf import __main__
        from jdkf.engine import chunks

        def never_done(*_):
            print("sampling", flush=True)
            threading.Event().wait()

        chunks._resume = never_done
        sys.argv[1:] = ["compare", "rod", "--segments", "20", "--steps", "2", "--runs", "10"]
        __main__.main()
    """
    with subprocess.Popen(
        [sys.executable, "-c", code],
        env=os.environ | {"PYTHONPATH": str(Path(__file__).parents[1])},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    ) as process:
        try:
            assert process.stdout.readline() == "sampling\n"
            process.send_signal(signal.SIGINT)
            complaints = process.communicate(timeout=PATIENCE)[1]
        finally:
            process.kill()
    assert process.returncode == 130
    assert "Traceback" not in complaints

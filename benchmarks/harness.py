"""Measuring contenders, each in a process of its own so that its memory is its own.

A shared machine is slow for a while and then fast again, so rivals take turns over the same period.
"""

import contextlib
import importlib
import json
import os
import resource
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from benchmarks import release

# Every contender makes warm calls for this long in all, and for at least this long in one turn.
WARM_SECONDS, TURN_SECONDS = 3, 0.5
TIME_LIMIT = 600


class Work(NamedTuple):
    """What to time, and how to get from its result the numbers to compare with its rival's.

    A peer too slow to do all the work does `1 / scale` of it, and its times are scaled up.
    With `once`, only the first call is timed.
    """

    call: Callable
    answer: Callable = lambda result: result
    scale: float = 1
    once: bool = False


def measure(names, *, warm=True):
    """The figures of each `module.function:argument`. Without `warm`, each makes one call."""
    # Left to itself, the first process would take most of a GPU's memory.
    environment = {"XLA_PYTHON_CLIENT_PREALLOCATE": "false", **os.environ}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
    children, figures = {}, {}
    with contextlib.ExitStack() as stack:
        for name in names:
            command = [sys.executable, "-P", "-m", "benchmarks.harness", name]
            environment["PYTHONPATH"] = os.pathsep.join(release.search_path(name))
            children[name] = stack.enter_context(
                subprocess.Popen(command, env=environment, **pipes)
            )
            figures[name] = _hear(children[name])
        while warm and (waiting := [name for name in names if figures[name]["left"] > 0]):
            name = max(waiting, key=lambda name: figures[name]["left"])
            print(file=children[name].stdin)
            figures[name] = _hear(children[name])
    return figures


def _hear(child):
    timer = threading.Timer(TIME_LIMIT, child.kill)
    timer.start()
    try:
        report = child.stdout.readline()
    finally:
        timer.cancel()
    if not report:
        raise SystemExit(f"{child.args[-1]} failed or ran too long (status {child.wait()}).")
    return json.loads(report)


def _timed(call):
    import jax

    start = time.perf_counter()
    result = jax.block_until_ready(call())
    return time.perf_counter() - start, result


def _peak_bytes():
    peak = max(
        resource.getrusage(who).ru_maxrss
        for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN)
    )
    return peak * (1 if sys.platform == "darwin" else 1024)


def _contend(name, parent):
    """Report after the first call, and after each turn that a line of input asks for."""
    path, *arguments = release.enter(name).split(":")
    module, function = path.split(".")
    work = getattr(importlib.import_module(f"benchmarks.{module}"), function)(*arguments)
    first, result = _timed(work.call)
    answer = np.ravel(np.asarray(work.answer(result), float)).tolist()
    del result
    times = []
    while True:
        warm = min(times, default=first)
        figures = {
            "first": first + warm * (work.scale - 1),
            "warm": warm * work.scale if times else None,
            "memory": _peak_bytes(),
            "answer": answer,
            "left": 0 if work.once else WARM_SECONDS - sum(times),
        }
        print(json.dumps(figures), file=parent, flush=True)
        if not sys.stdin.readline():
            return
        end = time.monotonic() + TURN_SECONDS
        while time.monotonic() < end:
            times.append(_timed(work.call)[0])


if __name__ == "__main__":
    # Whatever a peer prints goes to the terminal, and not among the reports.
    reports = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)
    _contend(sys.argv[1], reports)

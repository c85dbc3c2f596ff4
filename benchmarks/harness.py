"""Measuring one contender, in a process of its own so that its memory is its own."""

import importlib
import json
import resource
import subprocess
import sys
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

# Every contender is called again until one of these limits is reached.
WARM_CALLS, WARM_SECONDS = 30, 15


class Work(NamedTuple):
    """What to time, and how to get from its result the numbers that its rival must match.

    A peer too slow to do all the work does `1 / scale` of it, and its time is scaled up.
    With `once`, only the first call is timed.
    """

    call: Callable
    answer: Callable = lambda result: result
    scale: float = 1
    once: bool = False


def measure(name, limit):
    """Run `module.function:argument`. Return `None` if it takes more than `limit` seconds."""
    command = [sys.executable, "-m", "benchmarks.harness", name]
    try:
        done = subprocess.run(command, stdout=subprocess.PIPE, timeout=limit, check=True)
    except subprocess.TimeoutExpired:
        return None
    return json.loads(done.stdout.splitlines()[-1])


def _timed(call):
    import jax

    start = time.perf_counter()
    result = jax.block_until_ready(call())
    return time.perf_counter() - start, result


def _main(name):
    path, *arguments = name.split(":")
    module, function = path.split(".")
    work = getattr(importlib.import_module(f"benchmarks.{module}"), function)(*arguments)
    first, result = _timed(work.call)
    answer = np.ravel(np.asarray(work.answer(result), float)).tolist()
    del result
    times = []
    while not work.once and len(times) < WARM_CALLS and sum(times) < WARM_SECONDS:
        times.append(_timed(work.call)[0])
    warm = min(times, default=first)
    peak = max(
        resource.getrusage(who).ru_maxrss
        for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN)
    )
    figures = {"warm": warm * work.scale, "compile": None if work.once else max(first - warm, 0)}
    print(
        json.dumps(
            figures | {"memory": peak * (1 if sys.platform == "darwin" else 1024), "answer": answer}
        )
    )


if __name__ == "__main__":
    _main(sys.argv[1])

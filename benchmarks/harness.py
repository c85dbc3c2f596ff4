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


class Work(NamedTuple):
    """What to time, and how to get from its result the numbers that its rival must match.

    A peer too slow to do all the work does `1 / scale` of it, and its time is scaled up.
    """

    call: Callable
    answer: Callable = lambda result: result
    scale: float = 1
    repeats: int = 5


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
    warm = min((_timed(work.call)[0] for _ in range(work.repeats)), default=first)
    peak = max(
        resource.getrusage(who).ru_maxrss
        for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN)
    )
    figures = {"warm": warm * work.scale, "compile": max(first - warm, 0) if work.repeats else None}
    print(
        json.dumps(
            figures | {"memory": peak * (1 if sys.platform == "darwin" else 1024), "answer": answer}
        )
    )


if __name__ == "__main__":
    _main(sys.argv[1])

"""Time jdkf beside each peer, check that both give the same answer, and write the table."""

import argparse
import os
import platform
import re
import subprocess
import sys
from importlib import metadata
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.harness import measure

PAGE = Path(__file__).parents[1] / "docs" / "performance.md"
PEERS = ("numpy", "scipy", "dynamax", "simdkalman", "cuthbert", "statsmodels", "stonesoup", "cvxpy")
TIME_LIMIT, CVXPY_LIMIT = 900, 60


class Row(NamedTuple):
    """A comparison. `tolerance` is for the answers, and `None` asks that ours be lower."""

    work: str
    ours: str
    peer_name: str = "-"
    peer: str | None = None
    faster: float | None = None
    slower: float | None = None
    gigabytes: float | None = None
    seconds: float | None = None
    tolerance: float | None = 0.03
    cold_too: bool = False


SIX = "sampling.six"
ROWS = [
    Row("Monte Carlo, six filters", SIX, "dynamax, one central filter", "sampling.dynamax", 1),
    Row("the same", SIX, "textbook `vmap` of each", "sampling.textbook_vmap", 8),
    Row("the same", SIX, "NumPy loop over runs", "sampling.numpy_loop", 500, tolerance=0.15),
    Row("the same", SIX, "its random numbers and products", "sampling.floor", slower=1.5),
    Row("ten times the runs", SIX + ":100000", "itself", SIX, slower=11),
    Row("ten times the steps", SIX + ":10000:1000", "itself", SIX, slower=11),
    Row("a million runs, first call", SIX + ":1000000", gigabytes=1),
    Row(
        "consensus Monte Carlo, 20% loss",
        "sampling.lossy",
        "textbook `vmap`",
        "sampling.lossy_textbook",
        10,
    ),
    Row(
        "private Monte Carlo, 40 rounds",
        "sampling.private",
        "textbook `vmap`",
        "sampling.private_textbook",
        10,
    ),
    Row(
        "central means of 10,000 records",
        "records.means:10000",
        "dynamax",
        "records.dynamax:10000",
        2,
        tolerance=1e-3,
    ),
    Row("the same", "records.means:10000", "simdkalman", "records.simdkalman", 100, tolerance=1e-3),
    Row(
        "2,000 records, own 10% gaps",
        "records.own_gaps",
        "cuthbert",
        "records.cuthbert",
        10,
        tolerance=1e-3,
    ),
    Row(
        "one record of 100,000 steps",
        "records.means:1:100000",
        "statsmodels",
        "records.statsmodels",
        1,
        tolerance=1e-3,
    ),
    Row(
        "the same",
        "records.means:1:100000",
        "dynamax",
        "records.dynamax:1:100000",
        1,
        tolerance=1e-3,
    ),
    Row(
        "its log-likelihood's gradient",
        "records.gradient",
        "dynamax",
        "records.dynamax_gradient",
        1,
        tolerance=1e-2,
    ),
    Row(
        "consensus, 10,000 nodes",
        "records.large_network:10000",
        "itself, 1,000 nodes",
        "records.large_network:1000",
        slower=12,
        gigabytes=2,
    ),
    Row("rod of 1,000, fused once", "records.rod_fused:1000", gigabytes=2),
    Row(
        "its local filters",
        "records.rod_local:1000",
        "itself, rod of 250",
        "records.rod_local:250",
        slower=4.4,
    ),
    Row("design, ring of 9", "algebra.design:9", "CVXPY", "algebra.cvxpy:9", tolerance=None),
    Row(
        "design, ring of 30",
        "algebra.design:30",
        "CVXPY",
        "algebra.cvxpy:30",
        50,
        tolerance=None,
        cold_too=True,
    ),
    Row(
        "design, ring of 100",
        "algebra.design:100",
        "CVXPY",
        "algebra.cvxpy:100",
        gigabytes=2,
        tolerance=None,
    ),
    Row(
        "1,000 Riccati equations",
        "algebra.equations:are:jdkf",
        "SciPy loop",
        "algebra.equations:are:scipy",
        10,
        tolerance=1e-9,
    ),
    Row(
        "1,000 Lyapunov equations",
        "algebra.equations:lyapunov:jdkf",
        "SciPy loop",
        "algebra.equations:lyapunov:scipy",
        10,
        tolerance=1e-9,
    ),
    Row(
        "100,000 fusions", "algebra.fusions", "Stone Soup", "algebra.stonesoup", 100, tolerance=1e-3
    ),
    Row("`jdkf compare`, cold start", "sampling.command", seconds=20),
]


def contests(rows):
    """Runs of rows that share a contender, each with the time limits of all its contenders."""
    groups = []
    for row in rows:
        names = [name for name in (row.ours, row.peer) if name]
        if not groups or groups[-1][1].keys().isdisjoint(names):
            groups.append(([], {}))
        members, limits = groups[-1]
        members.append(row)
        limits |= {name: CVXPY_LIMIT if "cvxpy" in name else TIME_LIMIT for name in names}
    return groups


def require_same_answer(row, ours, theirs):
    """A peer that runs fewer filters gives fewer numbers. Errors are compared one by one."""
    theirs = np.array(theirs["answer"])
    ours = np.array(ours["answer"])[: len(theirs)]
    scale = np.abs(theirs) if len(theirs) <= 6 else np.abs(theirs).max()
    agree = (
        ours < theirs if row.tolerance is None else np.abs(ours - theirs) <= row.tolerance * scale
    )
    if not agree.all():
        raise SystemExit(f"{row.ours} and {row.peer} disagree: {ours[:6]} against {theirs[:6]}")


def seconds(value):
    return "-" if value is None else f"{value:.3g}" if value < 1000 else f"{value:,.0f}"


def figures(measured):
    if measured is None:
        return f"over {CVXPY_LIMIT}"
    warm, first, memory = measured["warm"], measured["compile"], measured["memory"] / 1e9
    return f"{seconds(warm)} / {seconds(first)} / {memory:.2f}"


def line(row, results):
    ours, peer = results[row.ours], results.get(row.peer)
    if ours is None or (row.peer and peer is None and "cvxpy" not in row.peer):
        raise SystemExit(f"{row.ours} or its peer took more than {TIME_LIMIT} s.")
    outcome, targets = "-", {}
    if row.peer:
        ratio = (peer["warm"] if peer else CVXPY_LIMIT) / ours["warm"]
        outcome = f"{1 / ratio:.2f}x the time" if row.slower else f"{seconds(ratio)}x as fast"
        outcome = outcome if peer else f"over {outcome}"
        if peer:
            require_same_answer(row, ours, peer)
        if row.tolerance is None:
            outcome += f"; MSE {ours['answer'][0]:.4f}" + (
                f" against {peer['answer'][0]:.4f}" if peer else ""
            )
        if row.faster:
            targets[f"{row.faster}x"] = ratio >= row.faster
        if row.slower:
            targets[f"at most {row.slower}x"] = 1 / ratio <= row.slower
        if row.cold_too:
            targets["faster with compiling"] = ours["compile"] < (ratio - 1) * ours["warm"]
    if row.gigabytes:
        targets[f"under {row.gigabytes} GB"] = ours["memory"] < row.gigabytes * 1e9
    if row.seconds:
        targets[f"under {row.seconds} s"] = ours["warm"] < row.seconds
    verdict = "; ".join(
        f"{name}: {'met' if met else '**missed**'}" for name, met in targets.items()
    )
    cells = [
        row.work,
        figures(ours),
        row.peer_name,
        figures(peer) if row.peer else "-",
        outcome,
        verdict or "-",
    ]
    return f"| {' | '.join(cells)} |"


def setting():
    """The heading and the description of this run. A child asks JAX, so no GPU is held."""
    code = "import jax; print(jax.devices()[0].device_kind)"
    device = subprocess.check_output([sys.executable, "-c", code], text=True).strip()
    cpuinfo = Path("/proc/cpuinfo")
    names = re.findall(r"model name\s*: (.*)", cpuinfo.read_text()) if cpuinfo.exists() else []
    versions = ", ".join(f"{name} {metadata.version(name)}" for name in PEERS)
    release = ".".join(metadata.version("jax").split(".")[:2])
    return f"### JAX {release} on {device}", (
        f"{os.cpu_count()} cores of {names[0] if names else platform.machine()}; Python "
        f"{platform.python_version()}, jax {metadata.version('jax')}, {versions}."
    )


def write(heading, description, lines):
    """Put these rows into this run's table, and keep the table's others."""
    page = PAGE.read_text()
    old = re.search(rf"(?ms)^{re.escape(heading)}\n.*?(?=^#)|(?=^## Where the time goes)", page)
    cells = {text: text.split(" | ") for text in [*old[0].splitlines(), *lines] if " | " in text}
    known = {(parts[0][2:], parts[2]): text for text, parts in cells.items()}
    rows = [known[key] for row in ROWS if (key := (row.work, row.peer_name)) in known]
    head = ["| Work | jdkf | Peer | Its figures | jdkf is | Target |", "|---|---|---|---|---|---|"]
    section = "\n".join([heading, "", description, "", *head, *rows, "", ""])
    PAGE.write_text(page[: old.start()] + section + page[old.end() :])


def main():
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("rows", nargs="*", type=int, help="only these rows, counted from 0")
    chosen, about = parser.parse_args().rows or range(len(ROWS)), setting()
    for rows, limits in contests(ROWS[number] for number in chosen):
        results = measure(limits)
        lines = [line(row, results) for row in rows]
        print(*lines, sep="\n", flush=True)
        write(*about, lines)


main()

"""Turning figures into the table of the manual."""

import os
import platform
import re
import subprocess
import sys
from importlib import metadata
from pathlib import Path

PAGE = Path(__file__).parents[1] / "docs" / "performance.md"
PEERS = ("numpy", "scipy", "dynamax", "simdkalman", "cuthbert", "statsmodels", "stonesoup", "cvxpy")
HEAD = [
    "| Work | jdkf | Peer | Its figures | jdkf's speed, first / warm | MSE, jdkf / peer |",
    "|---|---|---|---|---|---|",
]


def _number(value):
    return "-" if value is None else f"{value:.3g}" if value < 999 else f"{value:,.0f}"


def _figures(found):
    return f"{_number(found['first'])} / {_number(found['warm'])} / {found['memory'] / 1e9:.2f}"


def _speed(ours, peer):
    calls = [(peer[call], ours[call]) for call in ("first", "warm")]
    return " / ".join(f"{_number(a / b)}x" if a and b else "-" for a, b in calls)


def line(row, ours, peer):
    cells = [
        row.work,
        _figures(ours),
        row.peer_name,
        _figures(peer) if peer else "-",
        _speed(ours, peer) if peer else "-",
        " / ".join(f"{x['answer'][0]:#.4g}" for x in (ours, peer) if x) if row.errors else "-",
    ]
    return f"| {' | '.join(cells)} |"


def setting():
    """The description of this machine. A child asks JAX, so that no GPU is held."""
    code = "import jax; print(jax.devices()[0].device_kind)"
    device = subprocess.check_output([sys.executable, "-c", code], text=True).strip()
    cpuinfo = Path("/proc/cpuinfo")
    names = re.findall(r"model name\s*: (.*)", cpuinfo.read_text()) if cpuinfo.exists() else []
    versions = ", ".join(f"{name} {metadata.version(name)}" for name in PEERS)
    return (
        f"JAX {metadata.version('jax')} on {device}, with {os.cpu_count()} cores of "
        f"{names[0] if names else platform.machine()}; Python {platform.python_version()}, "
        f"{versions}."
    )


def _release(description):
    found = re.match(r"JAX (\d+)\.(\d+)", description)
    return tuple(map(int, found.groups())) if found else ()


def updated(page, description, lines, rows):
    """The page with these lines in its table, unless the table is of a newer JAX.

    Other lines stay only if they were measured in the same setting.
    """
    old = re.search(r"(?ms)^### Results\n\n(.*?)^(?=#)", page)
    if _release(old[1]) > _release(description):
        return page
    kept = old[1].splitlines() if old[1].startswith(description) else []
    cells = {text: text.split(" | ") for text in [*kept, *lines] if " | " in text}
    known = {(parts[0][2:], parts[2]): text for text, parts in cells.items()}
    table = [known[key] for row in rows if (key := (row.work, row.peer_name)) in known]
    section = "\n".join([description, "", *HEAD, *table, "", ""])
    return page[: old.start(1)] + section + page[old.end(1) :]

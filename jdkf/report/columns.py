"""The rows of a comparison, as a table to read and as records to work with."""

import functools
from collections.abc import Callable
from typing import Any

from jdkf.report import table
from jdkf.report.measure import Measure
from jdkf.report.scoring import TOLERANCE, Row
from jdkf.report.table import Cell, Table, count, figure
from jdkf.report.trial import Trial

TAILS = {
    "median": "over the runs, averaged over the nodes.",
    "lost": "the share of runs whose error is over ten times what the node claims.",
    "rejected": "the share of measurements that the gate turns away.",
}


def record(row: Row, measure: Measure) -> dict[str, Any]:
    """A row as flat figures in the measure's unit. `stderr` is zero where `mean` is exact."""
    sampled = row["monte_carlo"] or {}
    mse = sampled.get("mean_mse")
    stderr = None if mse is None else measure.shown_stderr(mse, sampled["mean_stderr"])
    return {
        "filter": row["name"],
        "mean": measure.shown(row["mean_mse"]),
        "stderr": 0.0 if row["exact"] else stderr,
        "worst": measure.shown(row["worst_mse"]),
        "worst_node": row["worst_node"],
        "monte_carlo": measure.shown(mse),
        "monte_carlo_stderr": stderr,
        "median": measure.shown(sampled.get("median")),
        **{name: sampled.get(name) for name in ("lost", "rejected")},
        "bound": measure.shown(row["bound_mse"]),
        **{name: row[name] for name in ("bound_ratio", "latency", "rounds")},
        "sent": row["bandwidth"],
        **{name: row[name] for name in ("nees", "nees_min", "nees_max", "covariance")},
        "worse_than_local": bool(row["worse_than_local_at"]),
    }


def tabulate(rows: list[Row], trial: Trial, wholes: dict[str, str], notes: list[str]) -> Table:
    """`wholes` says where each filter would hold a single estimate."""
    measure, records = trial.measure, [record(row, trial.measure) for row in rows]
    latencies = {row["latency"] for row in rows} - {None} or {trial.scenario.network.latency}
    tails = [name for name in TAILS if any(each[name] is not None for each in records)]
    columns: dict[str, Callable[[Row], Cell]] = {
        "filter": lambda r: r["filter"] + " *" * r["worse_than_local"],
        "mean": lambda r: figure(r["mean"]),
        "worst": lambda r: figure(r["worst"]),
        "at": lambda r: r["worst_node"] or wholes[r["filter"]],
        "Monte Carlo": _sampled,
        **{name: functools.partial(_tail, name) for name in tails},
        "/bound": lambda r: figure(r["bound_ratio"], 3),
        "latency": lambda r: count(r["latency"]),
        "rounds": lambda r: count(r["rounds"]),
        "sent": lambda r: count(r["sent"]),
        "NEES": _nees,
        "covariance": lambda r: r["covariance"] or "-",
    }
    facts = [f"{len(trial.scenario.names)} nodes"]
    if len(latencies) == 1:
        facts.append(f"latency {latencies.pop()}")
        del columns["latency"]
    facts += trial.troubles()
    if trial.runs:
        facts.append(f"{trial.runs:,} runs")
    else:
        del columns["Monte Carlo"]
    if all(row["rounds"] in (None, 1) for row in rows):
        del columns["rounds"]
    return Table(
        f"{measure.quantity} {measure.when}: {', '.join(facts)}",
        list(columns),
        [[cell(each) for cell in columns.values()] for each in records],
        [*_key(rows, measure), *(f"{n}: {TAILS[n]}" for n in tails), *_remarks(rows), *notes],
        [i for i, name in enumerate(columns) if name in ("filter", "at", "covariance")],
    )


def _sampled(record: Row) -> Cell:
    if record["monte_carlo"] is None or record["mean"] == float("inf"):
        return "-"
    return table.with_stderr(record["monte_carlo"], record["monte_carlo_stderr"])


def _tail(name: str, record: Row) -> str:
    value = record[name]
    return figure(value) if value is None or name == "median" else f"{value:.1%}"


def _nees(record: Row) -> str:
    ends = (record[name] for name in ("nees_min", "nees_max"))
    cells = (figure(end, 2 if end and end < 0.1 else 3) for end in ends)
    return " to ".join(dict.fromkeys(cells))


def _key(rows: list[Row], measure: Measure) -> list[str]:
    """What the columns mean."""
    mean = "root mean square" if measure.rmse else "mean"
    whole = measure.coordinates is not None or measure.window > 1
    notes = [
        f"mean, worst: over the nodes. /bound: the {mean} over its lossless Cramer-Rao bound.",
        "sent: numbers per step on the busiest link.",
        "NEES: per coordinate, from the least to the greatest node. Honest is within 1% of 1."
        + " It is of the whole state at the last step." * whole,
    ]
    if (margin := max(row["nees_margin"] or 0 for row in rows)) > TOLERANCE:
        undecided = any(row["covariance"] == "undecided" for row in rows)
        notes.append(
            f"A sampled NEES must be {margin:.0%} from 1 to count against a filter."
            + " undecided: too few runs to tell." * undecided
        )
    return notes


def _remarks(rows: list[Row]) -> list[str]:
    """What holds for some filters only."""
    notes = []
    if sampled := [row["name"] for row in rows if row["exact"] is None]:
        notes.append(f"No exact figure, so from Monte Carlo: {', '.join(sampled)}.")
    if apart := [row["name"] for row in rows if row["own_network"]]:
        notes.append(f"On a network of its own, with other links or loss: {', '.join(apart)}.")
    for row in rows:
        if nodes := row["worse_than_local_at"]:
            where = ", ".join(nodes[:8]) + f" and {len(nodes) - 8} more" * (len(nodes) > 8)
            extent = "on average, and at" if row["worse_than_local"] else "at"
            notes.append(f"* {row['name']} is worse than not communicating {extent} {where}.")
    return notes

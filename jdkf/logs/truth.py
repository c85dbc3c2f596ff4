"""A record of the true state, to judge estimates by."""

from typing import Any

import numpy as np

from jdkf.logs.log import Log
from jdkf.logs.readings import read_wide
from jdkf.logs.table import open_table
from jdkf.scenarios import text
from jdkf.scenarios.layout import read_layout
from jdkf.scenarios.scenario import Scenario

# What the log's layout says of the truth's too.
SHARED = ("unit", "day_first", "time_format", "zone", "decimal", "missing", "encoding")


def read_truth(source: Any, scenario: Scenario, log: Log) -> dict[int, np.ndarray]:
    """Each coordinate that has a column, at the log's times. Beyond the record it is NaN."""
    layout = read_layout({key: v for key, v in scenario.log.given().items() if key in SHARED})
    names = scenario.coordinates
    with open_table(source, layout, names) as table:
        # Names that differ only in case each need their own column.
        exact = any(name in table.header.names for name in names)
        alike = exact and len({name.casefold() for name in names}) < len(names)
        present = [
            i
            for i, name in enumerate(names)
            if (name in table.header.names if alike else table.names.find(name))
        ]
        if not present:
            raise ValueError(
                "It needs a header, with the time and then columns named like coordinates: "
                f"{text.listed([*map(repr, names)], 12)}."
            )
        positions = [table.position(names[i], "the truth", "Keep one.") for i in present]
        times, values = read_wide(table, layout, positions)
        truth = {}
        for coordinate, column in zip(present, values.T, strict=True):
            if (known := ~np.isnan(column)).any():
                curve = times.seconds[known], column[known]
                truth[coordinate] = np.interp(log.times, *curve, left=np.nan, right=np.nan)
        covered = np.isfinite([*truth.values()]).all(0) if truth else np.zeros(1, bool)
        if not covered.any():
            raise ValueError(
                f"It has no value at any time of the log. It runs from {times.stamps[0]} to "
                f"{times.stamps[-1]}, and the log from {log.stamps[0]} to {log.stamps[-1]}."
            )
        if not covered.all():
            table.warnings.append(f"It covers {covered.sum():,} of the {covered.size:,} steps.")
        return truth

"""From a table's columns to the nodes' measurements."""

import itertools
from typing import Any

import numpy as np
import pandas as pd

from jdkf._inputs import room
from jdkf.logs.cells import Column, Names, shown
from jdkf.logs.log import Log
from jdkf.logs.numbers import Numbers
from jdkf.logs.table import Table, open_table
from jdkf.logs.times import Times, read_times, time_positions
from jdkf.scenarios import text
from jdkf.scenarios.layout import Layout, Place, read_layout
from jdkf.scenarios.scenario import Scenario
from jdkf.scenarios.words import suggestion

LONG = "For a log with one reading in each row, set sensor and values in [log]."


def read(source: Any, scenario: Scenario, layout: Layout) -> Log:
    places = _places(scenario, layout)
    named = [*layout.time, layout.sensor, *(place for node in places for place in node)]
    wanted = [place for place in dict.fromkeys(named) if isinstance(place, str)]
    with open_table(source, layout, wanted, scenario.names) as table:
        if not table.header.names:
            layout, places = _in_order(table, scenario, layout, places)
        positions = _positions(table, scenario, layout, places)
        log = (_wide if layout.sensor is None else _long)(table, scenario, layout, positions)
        if not log.used:
            raise ValueError("It holds no reading of any node.")
        heard = set(scenario.model.rows.owner[~np.isnan(log.ys).all(0)].tolist())
        if silent := [
            repr(scenario.names[i]) for i, p in enumerate(places) if p and i not in heard
        ]:
            table.warnings.append(f"It holds no reading of {text.listed(silent, 10)}.")
        return log


def _places(scenario: Scenario, layout: Layout) -> list[tuple[Place, ...]]:
    """The columns that each node reads."""
    given = scenario.columns or [None] * len(scenario.names)
    return [
        own or ((name,) if layout.sensor is None else layout.values)[:size]
        for name, size, own in zip(scenario.names, scenario.model.sizes, given, strict=True)
    ]


def _in_order(
    table: Table, scenario: Scenario, layout: Layout, places: list[tuple[Place, ...]]
) -> tuple[Layout, list[tuple[Place, ...]]]:
    """Positions in place of names, if a table without a header has just the columns needed."""
    width, rows = table.header.width, scenario.model.rows
    if (
        scenario.columns
        or len(layout.time) > 1
        or any(isinstance(p, int) and p for p in layout.time)
    ):
        return layout, places
    if layout.sensor is None and width == 1 + rows.starts[-1]:
        table.warnings.append(
            "It has no header, so the columns after the time were given to the nodes in their "
            "order. Give each node its columns to confirm that."
        )
        starts = (rows.starts + 1).tolist()
        places = [tuple(range(*ends)) for ends in itertools.pairwise(starts)]
        return read_layout(layout.given() | {"time": 0}), places
    named = all(isinstance(place, str) for place in (layout.sensor, *layout.values))
    if named and width == 2 + len(layout.values):
        table.warnings.append(
            "It has no header, so its columns were taken as the time, the sensor and the values. "
            "Give their positions in [log] to confirm that."
        )
        layout = read_layout(layout.given() | {"time": 0, "sensor": 1, "values": range(2, width)})
    return layout, _places(scenario, layout)


def _positions(
    table: Table, scenario: Scenario, layout: Layout, places: list[tuple[Place, ...]]
) -> list[list[int]]:
    cure = f"Set the node's columns. {LONG}" if layout.sensor is None else "Set values in [log]."
    for name, size, own in zip(scenario.names, scenario.model.sizes, places, strict=True):
        if len(own) != size:
            raise ValueError(f"Node {name!r} needs {size} columns, but it has {len(own)}. {cure}")
    return [
        [table.position(place, f"node {name!r}", cure) for place in own]
        for name, own in zip(scenario.names, places, strict=True)
    ]


def read_wide(table: Table, layout: Layout, positions: list[int]) -> tuple[Times, np.ndarray]:
    """The times, and the numbers in some columns, in order of time."""
    clock = time_positions(table, layout, positions)
    columns = table.take([*clock, *positions])
    numbers = Numbers(columns.values(), layout, table.separator)
    times = read_times(table, {p: columns[p] for p in clock}, layout, numbers)
    order = np.argsort(times.seconds, kind="stable")
    values = np.empty((len(order), len(positions)))
    for row, position in enumerate(positions):
        values[:, row] = numbers.readings(columns[position])[order]
    return Times(times.seconds[order], times.stamps[order]), values


def _wide(table: Table, scenario: Scenario, layout: Layout, positions: list[list[int]]) -> Log:
    times, ys = read_wide(table, layout, [position for own in positions for position in own])
    missing = int(np.isnan(ys).sum())
    return Log(times.seconds, ys, times.stamps, ys.size - missing, missing, table.unread)


def _long(table: Table, scenario: Scenario, layout: Layout, positions: list[list[int]]) -> Log:
    assert layout.sensor is not None
    sensor = table.position(layout.sensor, "the sensors' names", "Set sensor in [log].")
    values = sorted({position for own in positions for position in own})
    clock = time_positions(table, layout, [sensor, *values])
    columns = table.take([*clock, sensor, *values])
    filled = sum(int(columns[position].filled.sum()) for position in values)
    nodes = _nodes(table, columns.pop(sensor), scenario)
    columns = {position: column.only(nodes >= 0) for position, column in columns.items()}
    nodes = nodes[nodes >= 0]
    numbers = Numbers(columns.values(), layout, table.separator)
    times = read_times(table, {p: columns[p] for p in clock}, layout, numbers)
    steps, first = _steps(times.seconds, nodes)

    rows = scenario.model.rows
    shape = (len(first), len(rows.owner))
    room.require("With a gap for each silent node, it", shape, cure="Split it, or round its times.")
    ys, expected = np.full(shape, np.nan), 0
    # For each node and each of its rows, the column that it reads.
    reads = np.full(rows.filled.shape, -1)
    reads[rows.filled] = [position for own in positions for position in own]
    for position in values:
        lines, own = np.nonzero((reads == position)[nodes])
        column = columns[position].only(lines)
        ys[steps[lines], rows.starts[nodes[lines]] + own] = numbers.readings(column)
        expected, filled = expected + len(lines), filled - int(column.filled.sum())
    used = int(np.count_nonzero(~np.isnan(ys)))
    ignored = table.unread + filled
    return Log(times.seconds[first], ys, times.stamps[first], used, expected - used, ignored)


def _nodes(table: Table, column: Column, scenario: Scenario) -> np.ndarray:
    """Each row's node, or -1."""
    codes, labels = pd.factorize(column.cells.astype(object), use_na_sentinel=False)
    labels = [label if column.is_text else f"{label:.15g}" for label in labels]
    names = Names(scenario.names)
    found = [names.find(label) for label in labels]
    nodes = np.array([each[0] if len(each) == 1 else -1 for each in found])[codes]
    if unknown := [label for label, each in zip(labels, found, strict=True) if len(each) != 1]:
        note = column.about(int(np.argmin(nodes)), "is no node's name.")
        note += suggestion(unknown[0], scenario.names)
        if len(unknown) == len(labels):
            raise ValueError(f"{note} Nor is any other. Rename the nodes, or set sensor in [log].")
        table.warnings.append(
            f"{note} The rows of {text.listed([*map(shown, unknown)], 10)} were ignored, "
            f"{np.count_nonzero(nodes < 0):,} in all."
        )
    return nodes


def _steps(seconds: np.ndarray, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's step, and a row of each step. A node's second reading of a time starts another."""
    moments = np.unique(seconds, return_inverse=True)[1]
    repeats = pd.Series(nodes).groupby(moments * (nodes.max() + 1) + nodes).cumcount().to_numpy()
    keys = moments * (repeats.max() + 1) + repeats
    _, first, steps = np.unique(keys, return_index=True, return_inverse=True)
    return steps, first

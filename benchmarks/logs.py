"""Reading a log of eight sensors with dates, beside pandas told what the file is."""

import atexit
import os
import tempfile

import numpy as np
import pandas as pd

import jdkf
from benchmarks.harness import Work

NAMES = [f"sensor {i}" for i in range(8)]
BLOCK = 10_000
LONG = {"time": "time", "sensor": "sensor", "values": ["value"]}


def _file(shape, rows):
    """It is written in blocks, so that the peak of memory is the reader's."""
    descriptor, path = tempfile.mkstemp(".csv")
    atexit.register(os.remove, path)
    with os.fdopen(descriptor, "w") as file:
        for start in range(0, int(rows), BLOCK):
            # Every block has the same readings, so logs of any length have the same means.
            random = np.random.default_rng(0)
            values = random.normal(20, 5, (BLOCK, 8)).round(3)
            values[random.random(values.shape) < 0.05] = np.nan
            table = pd.DataFrame(values, columns=NAMES)
            if shape == "long":
                table = pd.DataFrame({"sensor": np.resize(NAMES, BLOCK), "value": values[:, 0]})
            elapsed = (start + np.arange(BLOCK)) * np.timedelta64(10, "ms")
            table.insert(0, "time", np.datetime_as_string(np.datetime64("2024-03-01") + elapsed))
            table.to_csv(file, header=start == 0, index=False)
    return path


def read(shape, rows):
    model = jdkf.Model(A=1, Q=1, C=[1] * 8, R=[1] * 8, x0=0, P0=1)
    scenario = jdkf.Scenario(
        model, jdkf.Network.path(8), NAMES, log=LONG if shape == "long" else {}
    )
    path = _file(shape, rows)
    return Work(lambda: jdkf.read_log(path, scenario), lambda log: np.nanmean(log.ys, 0))


def with_pandas(shape, rows):
    path = _file(shape, rows)

    def call():
        table = pd.read_csv(path, index_col="time", parse_dates=True, date_format="ISO8601")
        table = table.pivot(columns="sensor", values="value") if shape == "long" else table
        return table.sort_index()[NAMES].to_numpy()

    return Work(call, lambda ys: np.nanmean(ys, 0))

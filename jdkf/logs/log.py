"""What was read from a log."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Float


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Log:
    """Readings in order of time, as `read_log` returns them.

    Attributes:
        times: Each step's time in seconds, in float64. Dates count from 1970, as Unix stamps do.
        ys: The joined measurements, with NaN for gaps.
        stamps: The times as a pandas index: dates if the log has dates, and else its numbers.
        used: The number of readings in `ys`.
        missing: The number of a node's cells that were empty, or marked as missing.
        ignored: The number of filled cells that belong to no node.
    """

    times: Float[np.ndarray, "steps"]
    ys: Float[np.ndarray, "steps meas"]
    stamps: Any
    used: int
    missing: int
    ignored: int

    def __repr__(self) -> str:
        return f"<Log of {self}>"

    def __str__(self) -> str:
        steps, seconds = len(self.times), np.ptp(self.times)
        span = f"{seconds:,.6g}" if seconds < 1e5 else f"{seconds:,.0f}"
        return (
            f"{steps:,} step{'s' * (steps > 1)} over {span} s: "
            f"{self.used:,} readings used, {self.missing:,} missing, {self.ignored:,} ignored"
        )

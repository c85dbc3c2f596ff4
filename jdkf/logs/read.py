"""Reading a log."""

from typing import Any

from jdkf.logs.log import Log
from jdkf.scenarios.layout import read_layout
from jdkf.scenarios.scenario import Scenario


def read_log(source: Any, scenario: Scenario, **options: Any) -> Log:
    """Read the nodes' measurements, and their times, from a table.

    In a wide log a row is a time, and a node reads its `columns`: by default, the one with its
    name. In a long log a row is one reading, and the column `sensor` says whose. Rows are sorted by
    time, and a repeated stamp gives another step. What is ambiguous is refused, with the line and
    the option that settles it.

    Args:
        source: A text file such as a CSV, an `.xlsx` workbook, or a pandas frame.
        scenario: The scenario whose nodes made the log.
        **options: Keys of the table [`[log]`](logs.md#options), in place of the scenario's.

    Examples:
        >>> import jdkf, pandas
        >>> model = jdkf.Model(A=1, Q=1, C=[1, 1], R=[1, 1], x0=0, P0=1)
        >>> scenario = jdkf.Scenario(model, jdkf.Network.path(2), ["hall", "attic"])
        >>> frame = pandas.DataFrame({"t": [60, 0], "Attic": [18.5, None], "Hall": [21, 20]})
        >>> log = jdkf.read_log(frame, scenario)
        >>> log.ys.tolist()
        [[20.0, nan], [21.0, 18.5]]
        >>> print(log)
        2 steps over 60 s: 3 readings used, 1 missing, 0 ignored
    """
    # Importing pandas takes a while, which only those who read a log should wait for.
    from jdkf.logs import readings

    if not isinstance(scenario, Scenario):
        raise TypeError(
            f"scenario must be a jdkf.Scenario, not {type(scenario).__name__}. "
            "jdkf.load_scenario reads one from a file."
        )
    return readings.read(source, scenario, read_layout(scenario.log.given() | options))

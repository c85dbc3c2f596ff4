"""How a scenario's logs are laid out: the table `[log]`, and each node's `columns`."""

import dataclasses
import zoneinfo
from collections.abc import Mapping
from typing import Any

import numpy as np

from jdkf.scenarios.words import require_known

# By its header, or by its position from 0.
Place = str | int
SECONDS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1, "min": 60, "h": 3600, "d": 86400}


@dataclasses.dataclass(frozen=True)
class Layout:
    """The checked keys of `[log]`. What is left out is worked out from the file."""

    time: tuple[Place, ...] = ()
    sensor: Place | None = None
    values: tuple[Place, ...] = ()
    unit: str | None = None
    day_first: bool | None = None
    time_format: str | None = None
    zone: str | None = None
    decimal: str | None = None
    missing: tuple[str | float, ...] = ()
    header: int | None = None
    separator: str | None = None
    encoding: str | None = None
    sheet: str | None = None

    def given(self) -> dict[str, Any]:
        """The keys that are set, as a file has them."""
        given = {key: value for key, value in vars(self).items() if value not in (None, ())}
        return given | ({"time": self.time[0]} if len(self.time) == 1 else {})


def read_layout(options: Layout | Mapping[str, Any] | None) -> Layout:
    if isinstance(options, Layout):
        return options
    if not isinstance(options, Mapping | None):
        raise ValueError(f"log must be a table of options, not {options!r}.")
    require_known(options or {}, vars(Layout()), "[log]")
    given = {key: value for key, value in (options or {}).items() if value is not None}
    for key, value in given.items():
        wanted, valid = RULES[key]
        if key in ("time", "values", "missing"):
            given[key] = _several(value)
        if not valid(given[key]):
            raise ValueError(f"{key} in [log] must be {wanted}, not {value!r}.")
    if "values" in given and "sensor" not in given:
        raise ValueError("values in [log] is for a long log, which also needs sensor.")
    return Layout(**given)


def read_columns(
    columns: Any, names: tuple[str, ...], sizes: tuple[int, ...]
) -> tuple[tuple[Place, ...] | None, ...] | None:
    if columns is None or all(each is None for each in columns):
        return None
    if len(columns) != len(names):
        raise ValueError(f"columns has {len(columns)} entries, but there are {len(names)} nodes.")
    read = tuple(None if each is None else _several(each) for each in columns)
    for name, size, places in zip(names, sizes, read, strict=True):
        if places is not None and not all(map(_is_place, places)):
            raise ValueError(
                f"The columns of node {name!r} must be headers or positions from 0, "
                f"not {list(places)}."
            )
        if places is not None and len(places) != size:
            raise ValueError(
                f"Node {name!r} has {len(places)} columns, but it measures {size} numbers."
            )
    return read


def _several(value: Any) -> tuple[Any, ...]:
    items = value if isinstance(value, list | tuple | range | np.ndarray) else [value]
    return tuple(item.item() if isinstance(item, np.generic) else item for item in items)


def _is_count(value: Any) -> bool:
    return type(value) is int and value >= 0


def _is_text(value: Any) -> bool:
    return isinstance(value, str) and bool(value)


def _is_place(value: Any) -> bool:
    return _is_text(value) or _is_count(value)


def _is_zone(value: Any) -> bool:
    try:
        return bool(zoneinfo.ZoneInfo(value))
    except (KeyError, ValueError, TypeError, OSError):
        return False


def _is_encoding(value: Any) -> bool:
    try:
        return bool("a".encode(value))
    except (LookupError, ValueError, TypeError):
        return False


PLACE = "a header or a position from 0"
RULES: dict[str, tuple[str, Any]] = {
    "time": (
        f"{PLACE}, or two of them for a date and a time of day",
        lambda places: len(places) in (1, 2) and all(map(_is_place, places)),
    ),
    "sensor": (PLACE, _is_place),
    "values": ("a list of headers or positions from 0", lambda v: v and all(map(_is_place, v))),
    "unit": (f"one of {', '.join(SECONDS)}", lambda unit: unit in list(SECONDS)),
    "day_first": ("true or false", lambda flag: isinstance(flag, bool)),
    "time_format": ('a format such as "%Y%m%d %H%M"', lambda text: _is_text(text) and "%" in text),
    "zone": ('a time zone such as "Europe/Berlin"', _is_zone),
    "decimal": ('"." or ","', lambda mark: mark in (".", ",")),
    "missing": ("a list of texts and numbers", lambda v: {*map(type, v)} <= {str, int, float}),
    "header": ("the number of the header's line, or 0 for none", _is_count),
    "separator": ("one character", lambda c: _is_text(c) and len(c) == 1 and c not in '"\r\n'),
    "encoding": ('an encoding such as "cp1251"', _is_encoding),
    "sheet": ("the name of a sheet", _is_text),
}

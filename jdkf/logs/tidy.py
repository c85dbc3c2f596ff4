"""Estimates as a tidy table: a row for each time and node."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import BinaryIO

import numpy as np
import pandas as pd

from jdkf import _files
from jdkf._progress import Advance

SEPARATORS = {".csv": ",", ".tsv": "\t", ".txt": "\t"}
CHUNK_ROWS, SHEET_ROWS = 50_000, 2**20 - 1
# A spreadsheet runs a cell that starts like this, unless it is a plain number.
FORMULA = re.compile(r"\s*[=+\-@\uff1d\uff0b\uff0d\uff20](?!\d+(\.\d+)?$)")
CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f]")


def headers(coordinates: Sequence[str]) -> list[str]:
    return ["time", "node", *(name + end for name in coordinates for end in ("", "_std"))]


def require_table(path: str, coordinates: Sequence[str], rows: int) -> None:
    """Refuse, before any work, a table that could not be written."""
    suffix, names = Path(path).suffix.lower(), headers(coordinates)
    if suffix not in (*SEPARATORS, ".xlsx"):
        raise ValueError(
            f"Cannot write {path}: its name must end in {', '.join(SEPARATORS)} or .xlsx."
        )
    if suffix == ".xlsx" and rows > SHEET_ROWS:
        raise ValueError(
            f"Cannot write {path}: a sheet holds {SHEET_ROWS:,} rows, not {rows:,}. Use .csv."
        )
    for name in pd.Index(names)[pd.Index(names).duplicated()]:
        raise ValueError(
            f"Cannot write {path}: two columns would be {name!r}. Rename the coordinate."
        )


def write_table(
    path: str,
    stamps: pd.Index,
    nodes: Sequence[str],
    coordinates: Sequence[str],
    values: np.ndarray,
    advance: Advance,
) -> None:
    """`values` is `(steps, nodes, state, 2)`: each mean beside its standard deviation."""
    require_table(path, coordinates, len(stamps) * len(nodes))
    names, labels = as_text(headers(coordinates)), np.array(as_text(nodes), object)
    suffix, size = Path(path).suffix.lower(), CHUNK_ROWS // len(nodes) + 1
    times = _times(stamps, suffix == ".xlsx")

    def chunks() -> Iterator[pd.DataFrame]:
        for start in range(0, len(times), size):
            some = times[start : start + size]
            frame = pd.DataFrame(values[start : start + size].reshape(-1, len(names) - 2))
            frame.insert(0, "node", np.tile(labels, len(some)))
            frame.insert(0, "time", some.repeat(len(nodes)))
            yield frame
            advance(len(some) / len(times))

    with _files.atomic_write(path) as file:
        if suffix == ".xlsx":
            _write_sheet(file, names, chunks())
            return
        # Without the mark, Excel reads accents in its own code page.
        file.write(b"" if "".join([*names, *labels]).isascii() else "\ufeff".encode())
        for number, frame in enumerate(chunks()):
            header = names if number == 0 else False
            file.write(frame.to_csv(sep=SEPARATORS[suffix], header=header, index=False).encode())


def as_text(names: Sequence[str]) -> list[str]:
    spelled = (CONTROL.sub(lambda c: c[0].encode("unicode_escape").decode(), n) for n in names)
    return ["'" * bool(FORMULA.match(name)) + name for name in spelled]


def _times(stamps: pd.Index, in_sheet: bool) -> pd.Index:
    """Dates in one form, with as many digits as any of them needs."""
    if not isinstance(stamps, pd.DatetimeIndex):
        return stamps.astype(int) if (abs(stamps) < 2**62).all() and not any(stamps % 1) else stamps
    if in_sheet and stamps.tz is None:
        return stamps
    dates = stamps.tz_localize(None).to_numpy()
    unit = next(u for u in ("s", "ms", "us", "ns") if (dates.astype(f"M8[{u}]") == dates).all())
    zone = "naive" if stamps.tz is None else "UTC"
    return pd.Index(np.datetime_as_string(dates, unit, zone))  # type: ignore[call-overload]


def _write_sheet(file: BinaryIO, names: list[str], frames: Iterator[pd.DataFrame]) -> None:
    import openpyxl

    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet("estimates")
    sheet.append(names)
    for frame in frames:
        for row in frame.astype(object).where(frame.notna(), None).itertuples(index=False):
            sheet.append(row)
    book.save(file)

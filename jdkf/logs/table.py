"""A table from which columns are taken, whether it lies in a file or in a frame."""

import abc
import contextlib
import itertools
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jdkf import _inputs
from jdkf._progress import progress_of
from jdkf.logs import sources
from jdkf.logs.cells import TEXT, Column, Names, folded, is_value, shown
from jdkf.logs.header import Header, find_header
from jdkf.scenarios import text
from jdkf.scenarios.layout import Layout, Place
from jdkf.scenarios.words import suggestion

MOST_ROWS, HEAD_ROWS, CHUNK_CELLS = _inputs.MOST_STEPS, 1000, 2**16
# Reading more than this is a wait, so it shows its progress.
SLOW_ROWS = 100_000


class Table(abc.ABC):
    """After `take`, `unread` counts the filled cells of the other columns."""

    header: Header
    first_row: list[str]
    separator: str | None = None

    def __init__(self) -> None:
        self.names = Names(self.header.names)
        self.unread = 0
        self.warnings: list[str] = []

    @abc.abstractmethod
    def take(self, positions: Iterable[int]) -> dict[int, Column]:
        """Some columns, without the rows that are blank in all of them. Call it once."""

    def title(self, position: int) -> str:
        name = "".join(self.header.names[position : position + 1])
        return shown(name) if name else str(position)

    def position(self, place: Place, purpose: str, cure: str) -> int:
        header = self.header
        if isinstance(place, int):
            if place < header.width:
                return place
            raise ValueError(
                f"There is no column {place} for {purpose}: the table has {header.width}, counted "
                f"from 0. {cure}"
            )
        found = self.names.find(place)
        if len(found) == 1:
            return found[0]
        if not header.names:
            raise ValueError(
                f"Line {header.start} starts a table with no header, so there is no column "
                f"{place!r} for {purpose}. {cure} Positions count from 0."
            )
        where = f"The header in line {header.line}" if header.line else "It"
        if found:
            raise ValueError(f"{where} has {place!r} in each of the columns {found}. {cure}")
        listed = text.listed([shown(name) for name in header.names], 12)
        raise ValueError(
            f"{where} has no column {place!r} for {purpose}, only {listed}."
            f"{self._nearest(place)} {cure}"
        )

    def _nearest(self, place: str) -> str:
        """A name with a unit after it may be too short to look alike."""
        names = self.header.names
        longer = [name for name in names if folded(re.split(r"[\[(]", name)[0]) == folded(place)]
        return f" Did you mean {longer[0]!r}?" if longer else suggestion(place, names)

    def _without_blanks(self, columns: dict[int, Column]) -> dict[int, Column]:
        filled = np.any([column.filled for column in columns.values()], 0)
        if not filled.any():
            raise ValueError("It has no rows of readings.")
        return columns if filled.all() else {p: each.only(filled) for p, each in columns.items()}


class FileTable(Table):
    def __init__(self, source: sources.Source, wanted: Sequence[str], layout: Layout) -> None:
        _require_few_rows(source.length)
        head = list(itertools.islice(source.rows, HEAD_ROWS))
        self.source, self.separator = source, source.separator
        self.header = find_header(head, wanted, layout)
        head = [row for row in head if row[0] >= self.header.start]
        self.first_row = next(([*map(str.strip, cells)] for _, cells in head if any(cells)), [])
        self.rows = itertools.chain(head, source.rows)
        super().__init__()

    def take(self, positions: Iterable[int]) -> dict[int, Column]:
        width, lines = self.header.width, [np.zeros(0, int)]
        parts: dict[int, list[Any]] = {position: [np.zeros(0, TEXT)] for position in positions}
        with progress_of("Reading the log", self.source.length > SLOW_ROWS) as advance:
            for numbers, cells in self._chunks():
                lines.append(np.array(numbers))
                for position in range(width):
                    own = cells[position::width]
                    if position in parts:
                        parts[position].append(np.array([*map(str.strip, own)], TEXT))
                    else:
                        self.unread += len(own) - own.count("")
                advance(len(numbers) / self.source.length)
        place = np.concatenate(lines), "Line" if self.separator else "Row"
        return self._without_blanks(
            {p: Column(self.title(p), np.concatenate(parts.pop(p)), *place) for p in list(parts)}
        )

    def _chunks(self) -> Iterator[tuple[list[int], list[str]]]:
        """Some lines and all their cells. Rows that were kept would busy the garbage collector."""
        rows = self._even_rows()
        while True:
            lines, cells = [], []
            for line, row in itertools.islice(rows, CHUNK_CELLS // self.header.width + 1):
                lines.append(line)
                cells += row
            if not lines:
                return
            _require_few_rows(lines[-1])
            yield lines, cells

    def _even_rows(self) -> Iterator[sources.Row]:
        """The rows at the table's width, without comments and without the header's repeats."""
        names, width, short = self.header.names, self.header.width, []
        for line, cells in self.rows:
            if (
                cells
                and cells[0][:1] == "#"
                and (len(cells) < width or not any(map(is_value, cells)))
            ):
                continue
            if len(cells) > width:
                if "".join(cells[width:]).strip():
                    raise ValueError(
                        f"Line {line:,} has {len(cells)} cells, but the table has {width} columns. "
                        "Mend the line, or set separator or header in [log]."
                    )
                cells = cells[:width]
            elif len(cells) < width:
                if not "".join(cells).strip():
                    continue
                if self.source.cut_off and line == self.source.length:
                    self.warnings.append(f"Line {line:,} is cut off, and was left out.")
                    self.unread += len(cells) - 1
                    continue
                short.append(line)
                cells = cells + [""] * (width - len(cells))
            if cells != names:
                yield line, cells
        if short and self.separator:
            self.warnings.append(
                f"These lines have fewer than {width} cells, so their last were taken as missing: "
                f"{text.listed([*map(str, short)], 5)}."
            )


class FrameTable(Table):
    """An index that is more than the rows' numbers counts as the first columns."""

    def __init__(self, frame: pd.DataFrame) -> None:
        _require_few_rows(len(frame))
        if any(frame.index.names) or frame.index.dtype.kind not in "iu":
            frame = frame.reset_index(allow_duplicates=True)
        names = [] if frame.columns.dtype.kind in "iu" else [*map(str, frame.columns)]
        self.frame, self.header = frame, Header(names, [], 0, 0, frame.shape[1])
        self.first_row = [str(cell) for cell in frame.head(1).to_numpy(object).ravel()]
        super().__init__()

    def take(self, positions: Iterable[int]) -> dict[int, Column]:
        chosen, rows = set(positions), np.arange(len(self.frame))
        self.unread = int(np.delete(self.frame.count().to_numpy(), list(chosen)).sum())
        return self._without_blanks(
            {p: Column(self.title(p), _cells(self.frame.iloc[:, p]), rows, "Row") for p in chosen}
        )


def _cells(series: pd.Series) -> Any:
    if isinstance(series.dtype, pd.PeriodDtype):
        series = series.dt.to_timestamp()
    if series.dtype.kind in "mM":
        return pd.Index(series)
    if series.dtype.kind in "iuf":
        return series.to_numpy(float, na_value=np.nan)
    cells = series.astype(object).where(series.notna(), "").map(str)
    return np.strings.strip(cells.to_numpy(object).astype(TEXT))


def _require_few_rows(count: int) -> None:
    if count > MOST_ROWS + HEAD_ROWS:
        raise ValueError(f"It has {count:,} rows, and the limit is {MOST_ROWS:,}. Split it.")


@contextlib.contextmanager
def open_table(
    source: Any, layout: Layout, wanted: Sequence[str], words: Sequence[str] = ()
) -> Iterator[Table]:
    """Yield the table that has the columns `wanted`, and perhaps `words` in its cells.

    The block's errors and warnings get the file's name.
    """
    framed = isinstance(source, pd.DataFrame | pd.Series)
    if not framed and not isinstance(source, str | os.PathLike):
        raise TypeError(f"A log must be a file's name or a frame, not {type(source).__name__}.")
    name, content = ("The frame", b"") if framed else (source, sources.read_file(source))
    try:
        table: Table
        if framed:
            table = FrameTable(pd.DataFrame(source))
        else:
            opened = sources.open_source(content, layout, [*wanted, *words])
            del content
            table = FileTable(opened, wanted, layout)
        yield table
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from None
    for warning in table.warnings:
        _inputs.warn(f"{name}: {warning}")

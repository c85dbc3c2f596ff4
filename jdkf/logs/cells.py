"""Columns of cells, and what a cell looks like."""

import dataclasses
import re
import unicodedata
from collections.abc import Iterable
from typing import Any

import numpy as np

TEXT = np.dtypes.StringDType()
CALENDAR = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec|mon|tue|wed|thu|fri|sat|sun"
VALUE = re.compile(
    rf"(?i)(?=.*\d)(?:[-+\u2212.,:/\d\s]|(?:{CALENDAR})[a-z]*+|[ap]m|utc|gmt|[etz])++"
)


@dataclasses.dataclass(frozen=True)
class Column:
    """Stripped text, or what a frame holds as numbers or dates, with each cell's line."""

    title: str
    cells: Any
    lines: np.ndarray
    line_word: str = "Line"

    @property
    def is_text(self) -> bool:
        return self.cells.dtype == TEXT

    @property
    def filled(self) -> np.ndarray:
        return np.asarray(self.cells != "" if self.is_text else self.cells == self.cells)

    def only(self, rows: np.ndarray) -> "Column":
        return dataclasses.replace(self, cells=self.cells[rows], lines=self.lines[rows])

    def refuse(self, wrong: np.ndarray, cause: str) -> None:
        """Raise an error about the first cell that is `wrong`, if there is one."""
        if np.any(wrong):
            raise ValueError(self.about(int(np.argmax(wrong)), cause))

    def about(self, row: int, cause: str) -> str:
        cell = shown(str(self.cells[row])) if self.filled[row] else "an empty cell"
        return f"{self.line_word} {self.lines[row]:,}, column {self.title}: {cell} {cause}"


def shown(cell: str) -> str:
    return repr(cell if len(cell) <= 60 else cell[:57] + "...")


def is_value(cell: str) -> bool:
    """Whether a cell looks like a number or a time."""
    return len(cell) < 100 and bool(VALUE.fullmatch(cell))


def folded(name: str) -> str:
    """A name without what people type in different ways: case, spacing and forms of letters."""
    plain = unicodedata.normalize("NFKC", name).casefold()
    return " ".join(re.sub("[_\0\ufeff\u200b]", " ", plain).split())


class Names:
    """Finds a name among others: as it is spelled, or failing that however it is typed."""

    def __init__(self, names: Iterable[str]) -> None:
        self.exact: dict[str, list[int]] = {}
        self.loose: dict[str, list[int]] = {}
        for position, name in enumerate(names):
            self.exact.setdefault(unicodedata.normalize("NFC", name), []).append(position)
            self.loose.setdefault(folded(name), []).append(position)

    def find(self, name: str) -> list[int]:
        exact = self.exact.get(unicodedata.normalize("NFC", name))
        return exact or self.loose.get(folded(name), [])

"""Numbers as people write them."""

import contextlib
import re
import unicodedata
from collections.abc import Iterable

import numpy as np

from jdkf.logs.cells import Column
from jdkf.scenarios.layout import Layout

MISSING = {"", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "-nan", "null", "none", "-", "--"}
MISSING |= {"\u2013", "\u2014"}
PLAIN = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
WITH_COMMA = re.compile(r"[-+]?[\d. ']*,\d+([eE][-+]?\d+)?")
# Written with a point for the decimal mark.
GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([, '])\d{3}(\1\d{3})*(\.\d*)?")
ONE_GROUP = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
SWAP = str.maketrans(".,", ",.")


class Numbers:
    """Reads the numbers of some columns, which share one decimal mark."""

    def __init__(self, columns: Iterable[Column], layout: Layout, separator: str | None) -> None:
        self.stated = layout.decimal is not None
        self.decimal = layout.decimal or _decimal_mark(columns, separator)
        self.words = MISSING | {
            _typed(word).lower() for word in layout.missing if isinstance(word, str)
        }
        self.codes = [code for code in layout.missing if not isinstance(code, str)]
        self.codes += [float(word) for word in self.words if PLAIN.fullmatch(word)]

    def readings(self, column: Column) -> np.ndarray:
        """With NaN for what is missing."""
        values = self.parse(column)
        if np.isinf(values).any():
            cell = str(column.cells[np.argmax(np.isinf(values))])
            mark = f' The decimal mark was taken to be "{self.decimal}"; decimal in [log] sets it.'
            has_unit = re.fullmatch(r"[-+]?\d[\d.,]*\s*[^\d\s.,]+", cell)
            cure = (
                "Remove the unit."
                if has_unit
                else "If it marks a gap, list it under missing in [log]."
            )
            column.refuse(
                np.isinf(values),
                f"is not a finite number. {cure}"
                + mark * bool(re.fullmatch(r"[-+\d]+[.,][\d.,]*", cell)),
            )
        return np.where(np.isin(values, self.codes), np.nan, values)

    def parse(self, column: Column) -> np.ndarray:
        """With NaN for what is missing, and infinity for what is no finite number."""
        if not column.is_text:
            numeric = column.cells.dtype.kind == "f"
            return column.cells if numeric else np.full(len(column.cells), np.inf)
        cells = column.cells
        # Python would read both "1_0" and a point that is no decimal mark.
        if not any(_has(cells, sign).any() for sign in ("_." if self.decimal == "," else "_")):
            plain = np.strings.replace(cells, ",", ".") if self.decimal == "," else cells.copy()
            plain[cells == ""] = "nan"
            with contextlib.suppress(ValueError):
                values = plain.astype(float)
                if not np.isinf(values).any():
                    return values
        return np.fromiter(map(self.parse_cell, cells), float, len(cells))

    def parse_cell(self, cell: str) -> float:
        cell = _typed(cell)
        if cell.lower() in self.words:
            return np.nan
        cell = cell.translate(SWAP) if self.decimal == "," else cell
        if PLAIN.fullmatch(cell):
            return float(cell)
        if GROUPED.fullmatch(cell) and (self.stated or not ONE_GROUP.fullmatch(cell)):
            return float(re.sub("[, ']", "", cell))
        return np.inf


def _has(cells: np.ndarray, sign: str) -> np.ndarray:
    return np.strings.find(cells, sign) >= 0


def _typed(cell: str) -> str:
    """Without the typographer's minus, wide digits and narrow spaces."""
    if cell.isascii() or any(c.isdigit() and not c.isdecimal() for c in cell):
        return cell
    return unicodedata.normalize("NFKC", cell).replace("\u2212", "-").replace("\u2019", "'")


def _decimal_mark(columns: Iterable[Column], separator: str | None) -> str:
    """A comma, if some number shows that. Semicolons stand between cells for that very reason."""
    doubt = None
    for column in (column for column in columns if column.is_text):
        for row in np.flatnonzero(_has(column.cells, ",")):
            cell = _typed(column.cells[row])
            if WITH_COMMA.fullmatch(cell):
                if separator == ";" or not ONE_GROUP.fullmatch(cell):
                    return ","
                doubt = doubt or (column, int(row))
            elif GROUPED.fullmatch(cell):
                return "."
    if doubt:
        cause = 'may have a decimal comma or a thousands comma. Set decimal in [log] to "," or ".".'
        raise ValueError(doubt[0].about(doubt[1], cause))
    return "."

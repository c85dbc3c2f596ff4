"""The rows of a text file or a workbook, as text."""

import contextlib
import csv
import io
import itertools
import os
import re
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from jdkf import _files
from jdkf.logs.cells import folded
from jdkf.scenarios import text
from jdkf.scenarios.layout import Layout

MOST_BYTES = 2**29
# A row's line, and its cells.
Row = tuple[int, list[str]]
# A file that has one of the first three may have commas in its numbers, and spaces in its dates.
SEPARATORS = "\t;|, "
CODE_PAGES = [f"cp{number}" for number in (1252, 1250, 1251, *range(1253, 1259), 874, 932, 936)]
CODE_PAGES += ["cp949", "cp950"]
OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old or encrypted workbook. Save it as .xlsx or CSV",
    b"\x1f\x8b": "compressed. Unpack it",
    b"PAR1": "a Parquet file. Read it with pandas, and pass the frame",
    b"\x89HDF": "an HDF5 file. Read it with pandas, and pass the frame",
    b"MATLAB ": "a MATLAB file. Save it as CSV with writetable",
}


class Source(NamedTuple):
    """`separator` is `None` in a workbook, and `cut_off` says that the last line has no end."""

    rows: Iterator[Row]
    length: int
    separator: str | None = None
    cut_off: bool = False


def open_source(content: bytes, layout: Layout, names: Sequence[str]) -> Source:
    """`names` are likely to be in the file, which tells its code page."""
    for start, kind in OTHER_FORMATS.items():
        if content.startswith(start):
            raise ValueError(f"It is {kind}.")
    if content.startswith(b"PK\x03\x04"):
        return _workbook(content, layout.sheet, layout.decimal or ".")
    content = _decode(content, layout.encoding, names).rstrip("\0\x1a").encode(errors="replace")
    separator = layout.separator or _separator(content[: 2**20].decode(errors="replace"))
    rows = _text_rows(content, separator)
    return Source(rows, content.count(b"\n") + 1, separator, not content.endswith(b"\n"))


def read_file(path: str | os.PathLike[str]) -> bytes:
    return _files.read_bytes(path, MOST_BYTES)


def _decode(content: bytes, encoding: str | None, names: Sequence[str]) -> str:
    if encoding is None:
        decoded = text.decode(content)
        if decoded.isascii() or not text.STRAY.search(decoded):
            return decoded
        telling = [folded(name) for name in names if not name.isascii()]

        def found(sample: str) -> int:
            return sum(map(folded(sample).__contains__, telling))

        decoded = text.as_windows(decoded)
        scores = {page: found(content[: 2**18].decode(page, "replace")) for page in CODE_PAGES}
        encoding = max(scores, key=scores.__getitem__)
        if scores[encoding] <= found(decoded[: 2**18]):
            return decoded
    try:
        return re.sub("\r\n?", "\n", content.decode(encoding).removeprefix("\ufeff"))
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise ValueError(f"Line {line:,} is not in {encoding}. Set encoding in [log].") from None


def _separator(start: str) -> str:
    """The first that splits most lines, of those that lie well below any title."""
    lines = [re.sub('"[^"]*"', "_", line).strip(" ") for line in start.split("\n")[:1000]]
    sample = [line for line in lines if re.search(r"\d", line) and line[0] != "#"][-20:] or lines
    for separator in SEPARATORS:
        if 2 * sum(separator in line for line in sample) > len(sample):
            return separator
    return ","


def _text_rows(content: bytes, separator: str) -> Iterator[Row]:
    lines: Any = io.TextIOWrapper(io.BytesIO(content), "utf-8")
    lines = map(str.strip, lines) if separator == " " else lines
    reader, line = csv.reader(lines, delimiter=separator, skipinitialspace=True), 1
    try:
        for cells in reader:
            # A stray quote would swallow the rows that follow.
            if reader.line_num > line and any(c.count(separator) > 1 for c in cells if "\n" in c):
                raise csv.Error("a quote runs on over other rows")
            yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"Line {line:,} cannot be split into cells: {error}.") from None


@contextlib.contextmanager
def _as_workbook() -> Iterator[None]:
    try:
        # openpyxl warns of the styles and charts that it leaves out.
        with warnings.catch_warnings(action="ignore"):
            yield
    except MemoryError:
        raise
    except Exception as error:  # Damage surfaces as any error of zip, XML or openpyxl.
        raise ValueError(f"It is not a whole .xlsx workbook ({error}).") from None


def _workbook(content: bytes, name: str | None, decimal: str) -> Source:
    import openpyxl

    with _as_workbook():
        unpacked = sum(item.file_size for item in zipfile.ZipFile(io.BytesIO(content)).infolist())
    _files.require_size("Unpacked, it", unpacked, MOST_BYTES)
    with _as_workbook():
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        lengths = {sheet.title: sheet.max_row or 2**20 for sheet in book.worksheets}
    # Some programs state a sheet's size wrongly.
    for sheet in book.worksheets:
        sheet.reset_dimensions()
    filled = [
        title for title in lengths if any(any(row) for _, row in _sheet_rows(book[title], decimal))
    ]
    chosen = [title for title in filled if name is None or folded(title) == folded(name)]
    if not filled:
        raise ValueError("It is empty.")
    if len(chosen) != 1:
        raise ValueError(f"Set sheet in [log] to one of {text.listed([*map(repr, filled)], 20)}.")
    return Source(_sheet_rows(book[chosen[0]], decimal), lengths[chosen[0]])


def _sheet_rows(sheet: Any, decimal: str) -> Iterator[Row]:
    def spelled(cell: Any) -> str:
        return str(cell).replace(".", decimal) if isinstance(cell, float) else str(cell)

    rows = enumerate(sheet.iter_rows(values_only=True), 1)
    while True:
        with _as_workbook():
            some = list(itertools.islice(rows, 1000))
        if not some:
            return
        for line, cells in some:
            yield line, ["" if cell is None else spelled(cell) for cell in cells]

"""The forms that a comparison and a sweep share."""

import abc
import os
from collections.abc import Iterator
from typing import Any

from jdkf import _files
from jdkf.report import page
from jdkf.report.table import Table

Path = str | os.PathLike[str]


class AbstractResult(abc.ABC):
    """Each form is returned as text, or written whole to `path` if that is given."""

    @abc.abstractmethod
    def to_dict(self) -> dict[str, Any]:
        """Plain data that is valid JSON."""

    @abc.abstractmethod
    def to_frame(self) -> Any:
        """A pandas frame."""

    @abc.abstractmethod
    def _measured(self) -> str:
        """What counts as the error, in words."""

    @abc.abstractmethod
    def _table(self) -> Table: ...

    @abc.abstractmethod
    def _advice(self) -> list[str]:
        """The conclusion in a sentence, and any that qualify it."""

    @abc.abstractmethod
    def _pictures(self) -> Iterator[tuple[Any, str]]:
        """Figures and their captions."""

    def to_csv(self, path: Path | None = None) -> str | None:
        """`to_frame()` and the measure as CSV. A name that looks like a formula gets a `'`."""
        from jdkf.logs.tidy import as_text

        frame = self.to_frame().reset_index().assign(measure=self._measured()).astype(object)
        frame = frame.map(lambda cell: as_text([cell])[0] if isinstance(cell, str) else cell)
        text = frame.to_csv(header=as_text(frame.columns), index=False, lineterminator="\n")
        # Without the mark, Excel reads accents in its own code page.
        return _deliver(text, path, "utf-8" if text.isascii() else "utf-8-sig")

    def to_markdown(self, path: Path | None = None) -> str | None:
        """The table and its notes as Markdown."""
        return _deliver(self._table().markdown(), path)

    def to_latex(self, path: Path | None = None) -> str | None:
        """The table and its notes as a LaTeX `table`, which needs `booktabs` and `graphicx`."""
        return _deliver(self._table().latex(), path)

    def to_html(self, path: Path | None = None) -> str | None:
        """One page that needs no other file: the conclusion, the table and the pictures."""
        if path is not None:
            _files.check_writable(path)
        return _deliver(page.render(self._advice(), self._table(), self._pictures()), path)

    def __repr__(self) -> str:
        return self._table().text()

    def _repr_html_(self) -> str:
        return self._table().html()


def _deliver(text: str, path: Path | None, encoding: str = "utf-8") -> str | None:
    if path is None:
        return text
    with _files.atomic_write(path) as file:
        file.write(text.encode(encoding))
    return None

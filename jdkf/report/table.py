"""A table as plain text, HTML, Markdown and LaTeX. In each, a user's words stay words."""

import html
import math
import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

from rich.cells import cell_len

from jdkf.report.style import printable

# Words, or a figure and its standard error.
Cell = str | tuple[str, str]

LATEX = str.maketrans(
    {sign: "\\" + sign for sign in "#$%&_{}"}
    # After the end of a row, these would be read as its options.
    | {sign: f"{{{sign}}}" for sign in "[]*"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "`": r"\textasciigrave{}"}
)
# Not every dialect lets a backslash escape the second kind. `@` and `://` would make links.
MARKDOWN = re.compile(r"([\\`*_\[\]|#])|[<>&$~@]|:(?=//)|(?<=www)\.")


class Table(NamedTuple):
    """`words` numbers the columns that are set flush left."""

    title: str
    head: Sequence[str]
    body: Sequence[Sequence[Cell]]
    notes: Sequence[str]
    words: Sequence[int] = ()

    def text(self) -> str:
        head, *body = ("  ".join(row).rstrip() for row in self._padded(printable, " +-"))
        rule = "-" * max(map(cell_len, [head, *body]))
        notes = map(printable, self.notes)
        return "\n".join([printable(self.title), "", head, rule, *body, "", *notes])

    def html(self) -> str:
        def line(row: list[str], tag: str) -> str:
            sides = self._sides("left", "right")
            cells = (
                f'<{tag} style="text-align:{side}">{cell}</{tag}>'
                for cell, side in zip(row, sides, strict=True)
            )
            return f"<tr>{''.join(cells)}</tr>"

        head, *body = self._rows(as_html, " &plusmn; ")
        return (
            '<div class="tex2jax_ignore mathjax_ignore">'
            f"<table><caption>{as_html(self.title)}</caption><thead>{line(head, 'th')}</thead>"
            f"<tbody>{''.join(line(row, 'td') for row in body)}</tbody></table>"
            f"<p>{'<br>'.join(map(as_html, self.notes))}</p></div>"
        )

    def markdown(self) -> str:
        head, *body = self._padded(_as_markdown, " ± ")
        sides = zip(self._sides(":{}", "{}:"), head, strict=True)
        rule = [side.format("-" * max(cell_len(cell) - 1, 1)) for side, cell in sides]
        rows = (f"| {' | '.join(row)} |" for row in [head, rule, *body])
        notes = (f"- {_as_markdown(note)}" for note in self.notes)
        return "\n".join([_as_markdown(self.title), "", *rows, "", *notes, ""])

    def latex(self) -> str:
        head, *body = (" & ".join(row) + r" \\" for row in self._padded(_as_latex, r" $\pm$ "))
        lines = [
            r"\begin{table}",
            r"\centering\footnotesize\setlength{\tabcolsep}{4pt}",
            rf"\caption{{{_as_latex(self.title)}}}",
            r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%",
            rf"\begin{{tabular}}{{{''.join(self._sides('l', 'r'))}}}",
            *(r"\toprule", head, r"\midrule", *body, r"\bottomrule"),
            r"\end{tabular}}\par\smallskip\raggedright",
            *map(_as_latex, self.notes),
            r"\end{table}",
        ]
        return "\n".join([*lines, ""])

    def _sides(self, left: str, right: str) -> list[str]:
        return [left if column in self.words else right for column in range(len(self.head))]

    def _rows(self, escape: Callable[[str], str], plus_minus: str) -> list[list[str]]:
        return [
            [escape(c) if isinstance(c, str) else plus_minus.join(map(escape, c)) for c in row]
            for row in [self.head, *self.body]
        ]

    def _padded(self, escape: Callable[[str], str], plus_minus: str) -> list[list[str]]:
        rows = self._rows(escape, plus_minus)
        widths = [max(map(cell_len, column)) for column in zip(*rows, strict=True)]

        def pad(column: int, cell: str) -> str:
            gap = " " * (widths[column] - cell_len(cell))
            return cell + gap if column in self.words else gap + cell

        return [[pad(*each) for each in enumerate(row)] for row in rows]


def as_html(words: str) -> str:
    # Jupyter would read text between dollar signs as mathematics.
    return html.escape(printable(words)).replace("$", "<span>$</span>")


def _as_markdown(words: str) -> str:
    return MARKDOWN.sub(lambda m: f"\\{m[1]}" if m[1] else f"&#{ord(m[0])};", printable(words))


def _as_latex(words: str) -> str:
    return re.sub("-(?=-)", "-{}", printable(words).translate(LATEX))


def figure(value: float | None, digits: int = 4) -> str:
    if value is None or math.isinf(value):
        return "-" if value is None else "diverges"
    return f"{value:,.0f}" if 10 ** (digits - 1) <= value < 1e7 else f"{value:#.{digits}g}"


def with_stderr(value: float, stderr: float) -> Cell:
    if not stderr or math.isinf(value):
        return figure(value)
    return figure(value), "inf" if math.isinf(stderr) else figure(stderr, 2)


def count(value: float | None) -> str:
    return "-" if value is None else f"{value:.0f}" if value % 1 == 0 else f"{value:.3g}"

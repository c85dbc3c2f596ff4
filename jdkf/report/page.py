"""A result as one web page, with no scripts and no links to other files."""

import base64
import html
import io
from collections.abc import Iterable
from typing import Any

from jdkf.report import style
from jdkf.report.table import Table, as_html

HEAD = """<!DOCTYPE html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
      content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<style>
body { font: 16px/1.5 system-ui, sans-serif; color: #1a1a1a; background: #fff;
       max-width: 62rem; margin: 2.5rem auto; padding: 0 1rem; overflow-wrap: break-word; }
h1 { font-size: 1.45rem; line-height: 1.3; font-weight: 600; margin-bottom: 0.5rem; }
div { overflow-x: auto; margin: 2rem 0; }
table { border-collapse: collapse; width: 100%; font-size: 0.875rem; white-space: nowrap;
        font-variant-numeric: tabular-nums; border-block: 2px solid; }
caption { text-align: left; font-weight: 600; padding-bottom: 0.5rem; white-space: normal; }
th, td { padding: 0.25rem 0.55rem; }
th { border-bottom: 1px solid; }
tbody tr:nth-child(even) { background: #f4f5f7; }
div p, figcaption { color: #555; font-size: 0.85rem; }
figure { margin: 2.5rem 0; break-inside: avoid; }
img { display: block; max-width: 100%; margin: 0 auto 0.5rem; }
</style>"""


def render(advice: list[str], table: Table, pictures: Iterable[tuple[Any, str]]) -> str:
    parts = [
        HEAD,
        f"<title>{_attribute(table.title)}</title>",
        f"<h1>{as_html(advice[0])}</h1>",
        f"<p>{as_html(' '.join(advice[1:]))}</p>",
        table.html(),
        *(_picture(figure, caption) for figure, caption in pictures),
    ]
    return "\n".join([*parts, "</html>", ""])


def _picture(figure: Any, caption: str) -> str:
    drawing = io.BytesIO()
    figure.savefig(drawing, format="svg", metadata={"Date": None})
    style.pyplot().close(figure)
    source = "data:image/svg+xml;base64," + base64.b64encode(drawing.getvalue()).decode()
    return (
        f'<figure><img alt="{_attribute(caption.split(". ")[0])}" src="{source}">'
        f"<figcaption>{as_html(caption)}</figcaption></figure>"
    )


def _attribute(words: str) -> str:
    return html.escape(style.printable(words))

"""What all commands share: they check where they will write before they start, and then write."""

import json
import math
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import jax
import rich.console
import rich.status

from jdkf import _files
from jdkf.report import style

PLOT_FORMATS = ("png", "pdf", "svg", "jpg", "jpeg", "eps")


def check_outputs(
    outputs: Iterable[str | None], inputs: Iterable[tuple[str, str | None]] = ()
) -> None:
    """Refuse what cannot be written, or would replace an input (by its role) or another output."""
    taken = [(role, Path(path).resolve()) for role, path in inputs if path]
    for output in (output for output in outputs if output is not None):
        target = _files.check_writable(output)
        for role, path in taken:
            # Unlike equal paths, the second also holds where a file system ignores case.
            if target == path or (target.exists() and path.exists() and target.samefile(path)):
                raise ValueError(f"Cannot write {output}: it is the {role}.")
        taken.append(("name of another output too", target))


def check_plot(path: str | None) -> None:
    if path is None:
        return
    if format_of(path) not in PLOT_FORMATS:
        raise ValueError(f"Cannot draw {path}: its name must end in .{', .'.join(PLOT_FORMATS)}.")
    draw_unseen()


def draw_unseen() -> None:
    """Draw without a window. This fails at once if matplotlib is missing."""
    style.pyplot().switch_backend("agg")


def save_plot(figure: Any, path: str) -> None:
    with _files.atomic_write(path) as file:
        figure.savefig(file, format=format_of(path), dpi=200)
    style.pyplot().close(figure)


def format_of(path: str) -> str:
    return Path(path).suffix.lower().removeprefix(".")


def key_of(seed: int) -> jax.Array:
    if not 0 <= seed < 2**63:
        raise ValueError("The seed must lie between 0 and 2^63 - 1.")
    return jax.random.key(seed)


def busy(message: str) -> rich.status.Status:
    return rich.console.Console(stderr=True, quiet=not sys.stderr.isatty()).status(message)


def show(text: str) -> None:
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)


def show_json(data: Any) -> None:
    show(json.dumps(plain(data), indent=2))


def plain(value: Any) -> Any:
    """Valid JSON data, with `None` for what is infinite."""
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value

"""How a message names a place in an array: in Python's terms, or in MATLAB's for a `.mat` file."""

import contextlib
import contextvars
from collections.abc import Iterable, Iterator

_cells = contextvars.ContextVar[frozenset[str] | None]("cells", default=None)


@contextlib.contextmanager
def matlab(cells: Iterable[str] = ()) -> Iterator[None]:
    """Use MATLAB's terms within the block. `cells` names the variables that are cell arrays."""
    token = _cells.set(frozenset(cells))
    try:
        yield
    finally:
        _cells.reset(token)


def either(python: str, matlab: str) -> str:
    return python if _cells.get() is None else matlab


def number(index: float) -> str:
    """A node or a coordinate, counted as the user counts."""
    return either(f"{index:.10g}", f"{index + 1:.10g}")


def of_node(name: str, node: int) -> str:
    cells = name in (_cells.get() or ())
    return either(
        f"{name}[{node}]", f"{name}{{{node + 1}}}" if cells else f"{name} of node {node + 1}"
    )


def place(index: Iterable[int]) -> str:
    whole = [int(i) for i in index]
    return either(str(whole), f"({', '.join(str(i + 1) for i in whole)})")


def shape(lengths: tuple[int, ...], *, vectors: bool = False) -> str:
    """As the user gave it. In MATLAB time is the last axis, so `vectors` were columns."""
    given = lengths[::-1] if vectors else lengths
    if len(given) == 3 and not vectors:
        given = (*given[1:], given[0])
    padded = (1,) * (2 - len(given)) + given
    return either(f"shape {lengths}", f"size {'x'.join(map(str, padded))}")

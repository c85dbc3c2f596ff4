"""A bound on what a short input may grow to: sparse to dense, padded, or repeated over time."""

import contextlib
import contextvars
import math
from collections.abc import Iterator

MOST_PER_ARRAY, MOST_PER_FILE = 2**30, 2**28
_used = contextvars.ContextVar[int | None]("used", default=None)


def one_file() -> contextlib.AbstractContextManager[None]:
    """Within the block, all growth counts towards one lower limit."""
    return _starting_from(0)


def counted() -> contextlib.AbstractContextManager[None]:
    """For making the pieces of an array that has been counted as a whole."""
    return _starting_from(None)


@contextlib.contextmanager
def _starting_from(used: int | None) -> Iterator[None]:
    token = _used.set(used)
    try:
        yield
    finally:
        _used.reset(token)


def require(what: str, shape: tuple[int, ...], given: int = 0, cure: str = "") -> None:
    """Call this before making an array of `shape` out of `given` numbers."""
    used, growth = _used.get(), 8 * max(math.prod(shape) - given, 0)
    most, scope = (MOST_PER_ARRAY, "one array") if used is None else (MOST_PER_FILE, "a whole file")
    if (used or 0) + growth > most:
        raise ValueError(
            f"{what} would grow to {' x '.join(f'{length:,}' for length in shape)} numbers "
            f"({8 * math.prod(shape) / 2**20:,.0f} MiB), and the limit for {scope} is "
            f"{most // 2**20:,} MiB. {cure}".rstrip()
        )
    if used is not None:
        _used.set(used + growth)

"""The names of nodes."""

import collections
import unicodedata
from collections.abc import Iterable
from typing import Any


def as_names(names: Iterable[Any] | None, nodes: int) -> tuple[str, ...]:
    texts = tuple(normal_form(name) for name in (range(nodes) if names is None else names))
    if len(texts) != nodes:
        raise ValueError(f"There are {len(texts)} names, but {nodes} nodes.")
    name, count = collections.Counter(texts).most_common(1)[0]
    if count > 1:
        raise ValueError(f"{count} nodes have the name {name!r}.")
    return texts


def normal_form(name: Any) -> str:
    """An accent may be typed as part of its letter or after it."""
    return unicodedata.normalize("NFC", str(name))

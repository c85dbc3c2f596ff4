"""The names by which a model's arrays are freed, and where in the model those lie."""

import contextlib
import dataclasses
import difflib
import functools
import inspect
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from jdkf.model import Model, functions
from jdkf.model.blocks import NodeBlocks
from jdkf.model.timed import TimedModel
from jdkf.motion import AbstractMotion
from jdkf.sensors import AbstractSensor

ITEM = re.compile(r"([\w.]+)\s*(?:\[([-\d\s:,]+)\])?")


@dataclasses.dataclass(frozen=True)
class Leaf:
    """An array of the model, known by its path."""

    path: str
    shape: tuple[int, ...]

    def places(self) -> np.ndarray:
        return np.arange(np.prod(self.shape, dtype=int)).reshape(self.shape)


class Quantity(NamedTuple):
    """An array as the user thinks of it. Each entry is `place` in the leaf numbered `source`.

    `kind` is `"plain"`, `"sparse"` if its zeros are structure, `"positive"` or `"covariance"`.
    An entry that the model does not hold, such as a relay's position, has the source -1.
    """

    leaves: tuple[Leaf, ...]
    source: np.ndarray
    place: np.ndarray
    kind: str = "plain"
    varies: bool = False


def requests(free: Any) -> list[tuple[str, tuple[Any, ...] | None]]:
    """Each name with its index, from `["q", "d[1:]"]` or `"q,d[1:]"`."""
    items = re.split(r",(?![^\[]*\])", free) if isinstance(free, str) else free
    if not isinstance(items, list | tuple | set) or not all(isinstance(x, str) for x in items):
        raise TypeError('free must be a list of names, such as ["Q", "R", "d"].')
    items = sorted(items) if isinstance(items, set) else items
    if not (found := [_request(item.strip()) for item in items if item.strip()]):
        raise ValueError('free is empty. Name what to fit, such as ["Q", "R", "d"].')
    return found


def _request(text: str) -> tuple[str, tuple[Any, ...] | None]:
    def axis(part: str) -> Any:
        ends = [int(end) if end.strip() else None for end in part.split(":")]
        return slice(*ends) if len(ends) > 1 else int(part)

    with contextlib.suppress(ValueError, TypeError):
        if match := ITEM.fullmatch(text):
            return match[1], tuple(map(axis, match[2].split(","))) if match[2] else None
    raise ValueError(f"free has {text!r}. Write a name, or a part such as d[1:] or A[0,1].")


def find(model: Any, name: str) -> Quantity:
    """What a name stands for. That of an array in a function may begin with `f.`, `Q.` or `h.`."""
    known = _quantities(model)
    short = [full for full in known if full.partition(".")[2] == name]
    if name not in known and len(short) > 1:
        raise ValueError(f"{name} could be {' or '.join(short)}. Say which.")
    if name not in known and not short:
        listed = list(dict.fromkeys(full.rpartition(".")[2] for full in known))
        close = [k for k in listed if k.lower() == name.lower()]
        close = close or difflib.get_close_matches(name, listed, 1)
        timed = name in ("A", "Q") and isinstance(getattr(model, "f", None), AbstractMotion)
        hint = f" Did you mean {close[0]}?" if close else ""
        hint = f" Its {name} follows from its motion." if timed else hint
        raise ValueError(f"The model has no {name} to fit.{hint} It has {', '.join(listed)}.")
    quantity = known[name if name in known else short[0]]
    if quantity.varies:
        raise ValueError(f"{name} varies in time, so it has more entries than a record can fix.")
    return quantity


def _quantities(model: Any) -> dict[str, Quantity]:
    def mark(path: Any, array: Any) -> Leaf | None:
        return (
            Leaf(jax.tree_util.keystr(path), array.shape) if eqx.is_inexact_array(array) else None
        )

    marked = jax.tree.map_with_path(mark, model)
    own = {"R": 2, "d": 1, "x0": 1, "P0": 2}
    if isinstance(model, Model):
        own = ({} if isinstance(model, TimedModel) else {"A": 2, "Q": 2, "b": 1}) | {"C": 2} | own
    elif isinstance(marked.Q, Leaf):
        own = {"Q": 2} | own
    known = {}
    for name, leaf in _bound(getattr(marked, "f", None)):
        built_in = isinstance(model.f, AbstractMotion)
        if not built_in:
            known[f"f.{name}"] = _whole(leaf)
        elif name == "F":
            known["f.F"] = _whole(leaf, "sparse")
        elif name != "dt" and (model.is_linear or model.Q is None):
            known[f"f.{name}"] = _whole(leaf, "covariance" if len(leaf.shape) == 2 else "positive")
    if not model.is_linear:
        if callable(model.Q):
            known |= {f"Q.{name}": _whole(leaf, "positive") for name, leaf in _bound(marked.Q)}
        known |= _of_sensors(marked.h)
    return known | {
        name: _of_field(model, name, getattr(marked, name), n) for name, n in own.items()
    }


def _whole(leaf: Leaf, kind: str = "plain") -> Quantity:
    return Quantity((leaf,), np.zeros(leaf.shape, int), leaf.places(), kind)


def _of_field(model: Any, name: str, field: Any, ndim: int) -> Quantity:
    leaf: Any = field.stacked if isinstance(field, NodeBlocks) else field
    if len(leaf.shape) > ndim:
        return Quantity((), np.empty(0), np.empty(0), varies=True)
    if name == "R" and isinstance(field, NodeBlocks):
        owner = model.rows.owner
        source = np.where(owner[:, None] == owner, 0, -1)
        return Quantity((leaf,), source, leaf.places()[:, model.rows.position], "covariance")
    return _whole(leaf, "covariance" if name in ("Q", "R", "P0") else "plain")


def _of_sensors(h: Any) -> dict[str, Quantity]:
    """The arrays of one name, with a first axis for the nodes."""
    alike: dict[str, list[tuple[Leaf, tuple[int, ...]]]] = {}
    for group, nodes in zip(h.groups, h.members, strict=True):
        for name, leaf in _bound(group):
            if name != "reach" or not isinstance(group, AbstractSensor):
                alike.setdefault(f"h.{name}", []).append((leaf, nodes))
    known = {}
    for name, parts in alike.items():
        ndim = max(len(leaf.shape) for leaf, _ in parts)
        shapes = [leaf.shape + (1,) * (ndim - len(leaf.shape)) for leaf, _ in parts]
        source = np.full((len(h), *np.max(shapes, 0)[1:]), -1)
        place = np.zeros_like(source)
        for number, ((leaf, nodes), shape) in enumerate(zip(parts, shapes, strict=True)):
            where = np.ix_(nodes, *map(range, shape[1:]))
            source[where], place[where] = number, leaf.places().reshape(shape)
        known[name] = Quantity(tuple(leaf for leaf, _ in parts), source, place)
    return known


def _bound(function: Any) -> Iterator[tuple[str, Leaf]]:
    """A function's arrays, by the names of its attributes, keys or arguments."""
    function = functions.as_given(function)
    if isinstance(function, functools.partial):
        names = [f"argument{number}" for number in range(len(function.args))]
        with contextlib.suppress(ValueError, TypeError):
            given = list(inspect.signature(function.func).parameters)[: len(names)]
            names[: len(given)] = given
        function = dict(zip(names, function.args, strict=True)) | function.keywords
    for path, leaf in jax.tree.leaves_with_path(function):
        if isinstance(leaf, Leaf):
            yield jax.tree_util.keystr(path, simple=True, separator="."), leaf

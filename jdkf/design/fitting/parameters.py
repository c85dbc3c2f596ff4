"""The free numbers of a model as one vector, on which covariances keep their form."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse.csgraph

from jdkf._compile import require_fits
from jdkf.design.fitting import names
from jdkf.model.timed import TimedModel


class _Entry(NamedTuple):
    """One number that is its own parameter."""

    places: np.ndarray
    start: np.ndarray
    positive: np.ndarray

    def expand(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return point, np.ones((1, 1))


class _Block(NamedTuple):
    """A dense block `L D L'` of a covariance. Its parameters are `D` and what is below it in `L`.

    The likelihood is nearly quadratic in `D`, right down to zero. A zero of the start's `D` is
    left out with its column, so a singular block keeps its rank.
    """

    places: np.ndarray
    start: np.ndarray
    positive: np.ndarray
    rows: np.ndarray
    columns: np.ndarray

    @classmethod
    def of(cls, places: np.ndarray, matrix: np.ndarray, eps: float) -> "_Block":
        rest, packed = (matrix + matrix.T) / 2, np.zeros_like(matrix)
        for j in range(len(matrix)):
            if rest[j, j] > 8 * len(matrix) * eps * matrix[j, j]:
                column = rest[j] / rest[j, j]
                packed[j:, j], packed[j, j] = column[j:], rest[j, j]
                rest = rest - np.outer(column, rest[j])
        rows, columns = np.nonzero(np.tri(len(matrix), dtype=bool) & (packed.diagonal() > 0))
        return cls(places.ravel(), packed[rows, columns], rows == columns, rows, columns)

    def expand(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The entries, and their derivatives by each parameter."""
        unit = np.eye(self.rows.max() + 1)
        lower, pivots = unit.copy(), np.zeros(len(unit))
        lower[self.rows, self.columns] = np.where(self.positive, 1, point)
        pivots[self.rows[self.positive]] = point[self.positive]
        taken = lower[:, self.columns]
        other = np.where(self.positive, taken / 2, unit[:, self.rows] * pivots[self.columns])
        half, matrix = other[:, None] * taken, lower * pivots @ lower.T
        return (matrix + matrix.T).ravel() / 2, (half + half.swapaxes(0, 1)).reshape(-1, len(point))


class Parameters:
    """The parameters that `free` names.

    The leaves that hold them are laid end to end, and a *place* is an index into that.

    Attributes:
        places: For each name, an array of the place of each entry, or -1.
        labels: The name and index of each distinct free entry, by its place.
        start: The model's own values of the parameters.
        positive: Which of them must stay positive.
    """

    def __init__(self, model: Any, free: Any) -> None:
        wanted = names.requests(free)
        quantities = {name: names.find(model, name) for name, _ in wanted}
        self._leaves = list(dict.fromkeys(x for q in quantities.values() for x in q.leaves))
        self._ends = np.cumsum([0, *(leaf.places().size for leaf in self._leaves)])
        self.places: dict[str, np.ndarray] = {}
        self.labels: dict[int, str] = {}
        self._parts: list[_Entry | _Block] = []
        values, eps = self.values(model), float(jnp.finfo(model.dtype).eps)
        for name, quantity in quantities.items():
            firsts = self._ends[[self._leaves.index(leaf) for leaf in quantity.leaves]]
            places = np.where(quantity.source < 0, -1, firsts[quantity.source] + quantity.place)
            self.places[name], array = places, np.where(places < 0, 0, values[places])
            indices = [index for other, index in wanted if other == name]
            chosen = _chosen(name, quantity.kind, array, indices) & (places >= 0)
            self._add(name, quantity.kind, array, chosen, eps)
        self.start = np.concatenate([part.start for part in self._parts])
        self.positive = np.concatenate([part.positive for part in self._parts])
        shape = len(self.start), max(len(values), len(self.start), model.state_size**2)
        require_fits("The fit", shape, np.float64, "Free fewer numbers, such as A[0,:] for A.")

    def _add(self, name: str, kind: str, array: np.ndarray, chosen: np.ndarray, eps: float) -> None:
        places, shown = self.places[name], np.zeros_like(chosen)
        if not chosen.any():
            raise ValueError(f"free names no entry that {name} has.")
        if np.isin(places[chosen], list(self.labels)).any():
            raise ValueError(f"free names {name} twice, in different ways.")
        if kind == "covariance":
            count, block_of = scipy.sparse.csgraph.connected_components(array != 0, False)
            for rows in (np.flatnonzero(block_of == block) for block in range(count)):
                block = np.ix_(rows, rows)
                if chosen[block].any() and array[block].any():
                    self._parts.append(_Block.of(places[block], array[block], eps))
                    shown[block] = rows[:, None] <= rows
        else:
            positive = kind == "positive" and (array >= 0).all()
            shown = chosen & (array > 0) if positive else chosen
            pairs = zip(places[shown][:, None], array[shown][:, None], strict=True)
            self._parts += [_Entry(*pair, np.array([positive])) for pair in pairs]
        if not shown.any():
            raise ValueError(
                f"What is free of {name} is zero, and a variance of zero stays zero. Start it from "
                "a rough guess above zero."
            )
        for index in map(tuple, np.argwhere(shown)):
            where = f"[{','.join(map(str, index))}]" if places.size > 1 else ""
            self.labels[int(places[index])] = name + where

    def within(self, prefix: str) -> np.ndarray:
        """The numbers of the parameters whose leaves have a path that begins so."""
        inside = np.repeat([x.path.startswith(prefix) for x in self._leaves], np.diff(self._ends))
        return np.flatnonzero([inside[part.places[0]] for part in self._parts for _ in part.start])

    def values(self, model: Any) -> np.ndarray:
        """The model's number at each place."""
        arrays = {jax.tree_util.keystr(path): x for path, x in jax.tree.leaves_with_path(model)}
        for leaf in self._leaves:
            if np.shape(arrays.get(leaf.path, [])) != leaf.shape:
                raise ValueError(
                    f"The models share their free numbers, but model{leaf.path} is not "
                    f"an array of shape {leaf.shape} in all of them."
                )
        return np.concatenate([np.asarray(arrays[x.path], float).ravel() for x in self._leaves])

    def expand(self, point: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`values` with the free ones changed, and the derivative of each by each parameter."""
        values, slopes, first = values.copy(), np.zeros((len(values), len(point))), 0
        for part in self._parts:
            own = slice(first, first := first + len(part.start))
            values[part.places], slopes[part.places, own] = part.expand(point[own])
        return values, slopes

    def arrays(self, values: np.ndarray) -> dict[str, np.ndarray]:
        """Values or slopes, cut into the leaves that they belong to, by path."""
        pairs = zip(self._leaves, np.split(values, self._ends[1:-1]), strict=True)
        return {leaf.path: part.reshape(leaf.shape + values.shape[1:]) for leaf, part in pairs}

    def model_at(self, point: np.ndarray, model: Any) -> Any:
        """The model with these parameters, in its own dtype."""
        arrays = self.arrays(self.expand(point, self.values(model))[0])
        model = put(model, {path: jnp.asarray(x, model.dtype) for path, x in arrays.items()})
        return model.with_motion(model.f) if isinstance(model, TimedModel) else model


def put(tree: Any, arrays: dict[str, Any], prefix: str = "") -> Any:
    """A model, or the part of one that lies at `prefix`, with these leaves."""
    return jax.tree.map_with_path(
        lambda path, leaf: arrays.get(prefix + jax.tree_util.keystr(path), leaf), tree
    )


def _chosen(name: str, kind: str, array: np.ndarray, indices: list[Any]) -> np.ndarray:
    chosen = np.zeros(array.shape, bool)
    for index in indices:
        if index is None:
            chosen |= (array != 0) if kind == "sparse" and array.any() else True
            continue
        try:
            chosen[index] = True
        except (IndexError, ValueError):
            raise ValueError(
                f"free names a part that {name} does not have: its shape is {array.shape}."
            ) from None
    return chosen

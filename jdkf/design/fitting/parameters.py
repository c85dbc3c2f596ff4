"""The free numbers of a model as one vector, of which the model's arrays are linear functions."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.sparse.csgraph

from jdkf._compile import require_fits
from jdkf.design.fitting import names
from jdkf.model.timed import TimedModel


class Parameters:
    """The parameters that `free` names.

    The leaves that hold them are laid end to end, and a *place* is an index into that.

    Attributes:
        places: For each name, an array of the place of each entry, or -1.
        labels: The name and index of each distinct free entry, by its place.
        start: The model's own values of the parameters.
        blocks: The parameters that must form positive definite matrices, as in `linalg.cone`.
        slopes: The derivative of each place by each parameter.
    """

    def __init__(self, model: Any, free: Any) -> None:
        wanted = names.requests(free)
        quantities = {name: names.find(model, name) for name, _ in wanted}
        self._leaves = list(dict.fromkeys(x for q in quantities.values() for x in q.leaves))
        self._ends = np.cumsum([0, *(leaf.places().size for leaf in self._leaves)])
        self.places: dict[str, np.ndarray] = {}
        self.labels: dict[int, str] = {}
        # For each parameter its start, the places that it moves, and by how much.
        self._columns: list[tuple[float, Any, Any]] = []
        self._matrices: dict[int, list[np.ndarray]] = {}
        values, eps = self.values(model), float(jnp.finfo(model.dtype).eps)
        for name, quantity in quantities.items():
            firsts = self._ends[[self._leaves.index(leaf) for leaf in quantity.leaves]]
            places = np.where(quantity.source < 0, -1, firsts[quantity.source] + quantity.place)
            self.places[name], array = places, np.where(places < 0, 0, values[places])
            indices = [index for other, index in wanted if other == name]
            chosen = _chosen(name, quantity.kind, array, indices) & (places >= 0)
            self._add(name, quantity.kind, array, chosen, eps)
        count = len(self._columns)
        shape = count, max(len(values), count, model.state_size**2)
        require_fits("The fit", shape, np.float64, "Free fewer numbers, such as A[0,:] for A.")
        self.start, self.slopes = np.zeros(count), np.zeros((len(values), count))
        for number, (start, where, amounts) in enumerate(self._columns):
            self.start[number], self.slopes[where, number] = start, amounts
        self.blocks = [np.stack(alike) for alike in self._matrices.values()]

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
                    self._add_block(places[block], array[block], eps)
                    shown[block] = rows[:, None] <= rows
        elif kind == "positive" and (array >= 0).all():
            shown = chosen & (array > 0)
            for place, value in zip(places[shown], array[shown], strict=True):
                self._add_block(np.array([[place]]), np.array([[value]]), eps)
        else:
            shown = chosen
            self._columns += [(*pair, 1) for pair in zip(array[shown], places[shown], strict=True)]
        if not shown.any():
            raise ValueError(
                f"What is free of {name} is zero, and a variance of zero stays zero. Start it from "
                "a rough guess above zero."
            )
        for index in map(tuple, np.argwhere(shown)):
            where = f"[{','.join(map(str, index))}]" if places.size > 1 else ""
            self.labels[int(places[index])] = name + where

    def _add_block(self, places: np.ndarray, matrix: np.ndarray, eps: float) -> None:
        """A dense block of a covariance. If it is singular, it keeps its range."""
        kept = _independent(matrix, eps)
        core = matrix[np.ix_(kept, kept)]
        basis = np.linalg.solve(core, matrix[kept]).T
        basis[kept], numbers = np.eye(len(kept)), np.zeros(core.shape, int)
        for i, j in zip(*np.triu_indices(len(kept)), strict=True):
            half = np.outer(basis[:, i], basis[:, j])
            change = half if i == j else half + half.T
            numbers[i, j] = numbers[j, i] = len(self._columns)
            self._columns.append((core[i, j], places[change != 0], change[change != 0]))
        self._matrices.setdefault(len(kept), []).append(numbers)

    def within(self, prefix: str) -> np.ndarray:
        """The numbers of the parameters whose leaves have a path that begins so."""
        inside = np.repeat([x.path.startswith(prefix) for x in self._leaves], np.diff(self._ends))
        return np.flatnonzero(self.slopes[inside].any(0))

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

    def expand(self, point: np.ndarray, values: np.ndarray) -> np.ndarray:
        """`values` with the free ones as the parameters say."""
        return np.where(self.slopes.any(1), self.slopes @ point, values)

    def arrays(self, values: np.ndarray) -> dict[str, np.ndarray]:
        """Values or slopes, cut into the leaves that they belong to, by path."""
        pairs = zip(self._leaves, np.split(values, self._ends[1:-1]), strict=True)
        return {leaf.path: part.reshape(leaf.shape + values.shape[1:]) for leaf, part in pairs}

    def model_at(self, point: np.ndarray, model: Any) -> Any:
        """The model with these parameters, in its own dtype."""
        arrays = self.arrays(self.expand(point, self.values(model)))
        model = put(model, {path: jnp.asarray(x, model.dtype) for path, x in arrays.items()})
        return model.with_motion(model.f) if isinstance(model, TimedModel) else model


def put(tree: Any, arrays: dict[str, Any], prefix: str = "") -> Any:
    """A model, or the part of one that lies at `prefix`, with these leaves."""
    return jax.tree.map_with_path(
        lambda path, leaf: arrays.get(prefix + jax.tree_util.keystr(path), leaf), tree
    )


def _independent(matrix: np.ndarray, eps: float) -> list[int]:
    """Some variables of this covariance that determine all the others."""
    deviations = np.sqrt(matrix.diagonal())
    correlations = matrix / np.outer(deviations, deviations)
    _, order, rank, _ = scipy.linalg.lapack.dpstrf(correlations, tol=8 * len(matrix) * eps)
    return sorted(order[:rank] - 1)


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

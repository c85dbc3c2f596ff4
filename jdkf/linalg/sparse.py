"""Matrices whose places of nonzero entries are static, so that work is in proportion to these."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jdkf._inputs import as_index
from jdkf.linalg import psd, small

# A product takes this many entries of a row at a time, unrolled.
STRIP = 8
# Past this share of nonzero entries, a dense product is as quick.
THIN = 0.1


class Support:
    """The places of a matrix that may be nonzero. Its entries come in this order, row by row."""

    def __init__(self, shape: tuple[int, ...], rows: Any, columns: Any) -> None:
        self.shape, self.rows, self.columns = shape, as_index(rows), as_index(columns)
        self._identity = (shape, self.rows.tobytes(), self.columns.tobytes())

    @classmethod
    def of(cls, matrices: Any) -> "Support":
        """Where a concrete matrix, or any of a stack, is not zero."""
        filled = np.asarray(matrices) != 0
        filled = filled.any(tuple(range(filled.ndim - 2)))
        return cls(filled.shape, *np.nonzero(filled))

    def __len__(self) -> int:
        return len(self.rows)

    def __hash__(self) -> int:
        return hash(self._identity)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Support) and self._identity == other._identity

    def __repr__(self) -> str:
        return f"<{len(self)} places of {self.shape[0]} x {self.shape[1]}>"

    def pick(self, matrices: Any) -> Any:
        """The entries of a dense matrix, or of each of a stack."""
        return matrices[..., self.rows, self.columns]

    @functools.cached_property
    def counts(self) -> np.ndarray:
        """The entries in each row."""
        return np.bincount(self.rows, minlength=self.shape[0])

    @functools.cached_property
    def starts(self) -> np.ndarray:
        """The first entry of each row."""
        return np.cumsum(self.counts) - self.counts

    @functools.cached_property
    def strips(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The rows cut into strips: entries and columns as `(width, strips)`, and each one's row.

        A spare place holds the entry `len(self)`, and a column that its row reads anyway.
        """
        place = np.arange(len(self)) - self.starts[self.rows]
        first = place % STRIP == 0
        entries = np.full((min(self.counts.max(), STRIP), first.sum()), len(self))
        entries[place % STRIP, np.cumsum(first) - 1] = np.arange(len(self))
        columns = self.columns[np.where(entries < len(self), entries, entries[:1])]
        return as_index(entries), columns, self.rows[first]


class Sparse(eqx.Module):
    """A matrix as its entries on a support."""

    support: Support = eqx.field(static=True)
    entries: Float[Array, "*stack entries"]

    def __matmul__(self, x: Float[Array, "columns runs"]) -> Float[Array, "rows runs"]:
        height = self.support.shape[0]
        if not len(self.support):
            return jnp.zeros((height, x.shape[1]), x.dtype)
        entries, columns, rows = self.support.strips
        factors = jnp.append(self.entries, jnp.zeros(1, self.entries.dtype))[entries]
        x = small.store(x)
        terms = (factors[k, :, None] * x[read] for k, read in enumerate(columns))
        sums = small.store(functools.reduce(jnp.add, terms))
        if np.array_equal(rows, np.arange(height)):
            return sums
        return jax.ops.segment_sum(sums, rows, height, indices_are_sorted=True)

    def __neg__(self) -> "Sparse":
        return Sparse(self.support, -self.entries)

    def __sub__(self, other: "Sparse") -> "Sparse":
        assert other.support == self.support
        return Sparse(self.support, self.entries - other.entries)

    def __rmul__(self, factor: Float[Array, ""]) -> "Sparse":
        return Sparse(self.support, factor * self.entries)

    def dense(self) -> Float[Array, "rows columns"]:
        zeros = jnp.zeros(self.support.shape, self.entries.dtype)
        return zeros.at[self.support.rows, self.support.columns].set(self.entries)


def support_if_thin(matrices: Any) -> Support | None:
    """The support of concrete matrices, if products on it are quicker than dense ones."""
    if np.count_nonzero(matrices) > THIN * np.size(matrices):
        return None
    return Support.of(matrices)


def restrict(matrices: Any, support: Support | None) -> Any:
    """A matrix, or a stack, as a `Sparse` one. Without a support it stays as it is."""
    return matrices if support is None else Sparse(support, jnp.asarray(support.pick(matrices)))


def regress(
    support: Support, cross: Float[Array, "rows columns"], cov: Float[Array, "columns columns"]
) -> Sparse:
    """The `G` on a support that minimises the variance of each row of `target - G given`.

    `cross` is `E[target given']`, and `cov` is `E[given given']`, which may be singular. Row `a`
    with the columns `s` solves `G[a, s] cov[s, s] = cross[a, s]`.
    """
    variances = jnp.diagonal(cov)
    units = small.reciprocal(small.safe_sqrt(variances), variances > 0)
    wanted, entries = support.pick(cross), jnp.zeros(len(support), cov.dtype)
    for columns, places in _groups(support):
        scale = jnp.append(units, jnp.zeros(1, cov.dtype))[columns]
        blocks = cov.at[columns[:, :, None], columns[:, None]].get(mode="clip")
        blocks *= scale[:, :, None] * scale[:, None]
        # A little more than rounding on the diagonal shares a gain among equal columns.
        diagonal = 1 + 16 * columns.shape[1] * float(jnp.finfo(cov.dtype).eps)
        blocks = jnp.where(np.eye(columns.shape[1])[None], diagonal, blocks)
        sides = wanted.at[places].get(mode="fill", fill_value=0) * scale[:, :, None]
        solved = small.in_turn(psd.solve_definite, blocks, sides) * scale[:, :, None]
        entries = entries.at[places].set(solved, mode="drop")
    return Sparse(support, entries)


@functools.lru_cache(maxsize=16)
def _groups(support: Support) -> list[tuple[np.ndarray, np.ndarray]]:
    """Rows with the same columns share a factor, and groups of about one size share a batch.

    A batch has its columns, `(groups, columns)`, and its entries, `(groups, columns, rows)`. Both
    are padded with an index that is out of range.
    """
    groups: dict[bytes, list[np.ndarray]] = {}
    for entries in filter(len, np.split(np.arange(len(support)), support.starts[1:])):
        groups.setdefault(support.columns[entries].tobytes(), []).append(entries)
    batches: dict[int, list[np.ndarray]] = {}
    for rows in groups.values():
        size = max(len(rows), len(rows[0]), 16)
        batches.setdefault((size - 1).bit_length() // 2, []).append(np.transpose(rows))

    def padded(blocks: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        places = np.full((len(blocks), *np.max([x.shape for x in blocks], 0)), len(support))
        for place, block in zip(places, blocks, strict=True):
            place[: block.shape[0], : block.shape[1]] = block
        columns = np.append(support.columns, support.shape[1])[places[:, :, 0]]
        return as_index(columns), as_index(places)

    return [padded(blocks) for blocks in batches.values()]


def root(cov: np.ndarray) -> np.ndarray:
    """The Cholesky factor of a concrete covariance, by work on its nonzero entries alone.

    Blocks and bands stay so. A variable that the earlier ones determine gets a zero column.
    """
    rest, lower = np.array(cov, float), np.zeros_like(cov)
    floor = 16 * np.finfo(cov.dtype).eps * np.diagonal(cov)
    for k in range(len(rest)):
        if rest[k, k] > floor[k]:
            below = k + np.flatnonzero(rest[k, k:])
            lower[below, k] = column = rest[k, below] / np.sqrt(rest[k, k])
            rest[np.ix_(below, below)] -= np.outer(column, column)
    return lower

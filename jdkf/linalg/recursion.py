"""Passing many records through one linear recursion, a block of steps at a time.

The records are stored run by run, and the recursion wants them step by step. Reading a step at a
time would stride through all of memory, so each group of runs is read once, in order. What the
inputs contribute is then one batch of products, and only the small carry is left to go in sequence.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jdkf.linalg import small

# On a CPU, a group holds about this many inputs, unless that is fewer than this many runs.
GROUP_NUMBERS, LEAST_RUNS = 2**20, 256
# On any device, a group's inputs and the rows that they drive are at most about this many.
MOST_NUMBERS = 2**26


def respond(
    matrices: Float[Array, "blocks rows height+inputs"],
    constants: Float[Array, "blocks rows 1"],
    start: Float[Array, "height 1"],
    records: Float[Array, "runs blocks*inputs"],
    prepare: Callable[[Array], Array],
    shape: tuple[int, ...],
) -> Float[Array, "runs *shape"]:
    """The outputs of `matrix @ [carry; inputs] + constant`, block after block.

    The first rows are the outputs and the last `height` rows are the next carry, so the two may
    overlap. `prepare` turns some rows of `records` into inputs, entry by entry. A run's outputs
    come back in `shape`, because XLA would copy them all to reshape them afterwards.
    """
    (runs, numbers), blocks, height = records.shape, len(matrices), len(start)
    carried, fresh = jnp.split(matrices, [height], axis=2)
    size = group_size(runs, numbers, blocks * matrices.shape[1])
    outputs = math.prod(shape) // blocks

    def advance(carry: Array, block: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        matrix, constant, driven = block
        rows = small.each(matrix[None], carry[None])[0] + constant + driven
        return rows[-height:], rows[:outputs]

    def fill(group: Array, result: Array) -> Array:
        # Slices are clamped to the array, so the last group overlaps the one before it.
        inputs = prepare(jax.lax.dynamic_slice_in_dim(records, group * size, size))
        driven = jnp.einsum("bok,brk->bor", fresh, inputs.reshape(size, blocks, -1).swapaxes(0, 1))
        first = jnp.broadcast_to(start, (height, size))
        rows = jax.lax.scan(advance, first, (carried, constants, driven))[1]
        rows = rows.reshape(-1, size).T.reshape(size, *shape)
        return jax.lax.dynamic_update_slice_in_dim(result, rows, group * size, 0)

    empty = jnp.zeros((runs, *shape), matrices.dtype)
    return jax.lax.fori_loop(0, -(-runs // size), fill, empty)


def group_size(runs: int, numbers: int, rows: int = 0) -> int:
    """The runs in each of some equal groups, for records of this many numbers and rows."""
    most = max(MOST_NUMBERS // (numbers + rows), 1)
    if jax.default_backend() == "cpu":
        most = min(most, max(GROUP_NUMBERS // numbers, LEAST_RUNS))
    groups = -(-runs // most)
    # An odd multiple of 8. Rows that lie a power of two apart evict each other from the cache.
    return min(8 * (-(-runs // (8 * groups)) | 1), runs)

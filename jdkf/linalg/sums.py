"""What gathers in a noisy linear system's state, on plain arrays or on wide matrices."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jdkf.linalg import doubling
from jdkf.linalg.wide import join, narrow, when, widen


class System(NamedTuple):
    """`c <- F c + G normals + drift`, seen as `H c + J normals + offset`.

    The first `c` is `root normals + start`. `H`, `J` and `offset` have a first axis of blocks.
    """

    F: Any
    G: Any
    drift: Any
    H: Any
    J: Any
    offset: Any
    root: Any
    start: Any


class Sums(NamedTuple):
    """After some steps: `F^steps`, and the covariance of the noise that has gathered in `c`.

    `columns` are what is left of `root` and of `start`, and last the drift that has gathered.
    """

    power: Any
    cov: Any
    columns: Any


def tame(x: Any) -> Any:
    """Replace overflow and NaN by a huge number. They would spread to healthy rows as `0 * inf`."""
    huge = float(jnp.finfo(narrow(x).dtype).max) / 16
    return jax.tree.map(lambda leaf: jnp.where(jnp.abs(narrow(x)) < huge, leaf, huge), x)


def doubled(sums: Sums) -> Sums:
    """The sums over twice as many steps."""
    power, cov, moved = doubling.double(*sums, tame)
    return Sums(power, cov, join(moved[:, :-1], tame(sums.columns[:, -1:] + moved[:, -1:])))


def view_of(H: Any, sums: Sums) -> Float[Array, "blocks block block+columns"]:
    """The blocks of `H cov H'`, beside `H columns`."""
    blocks, block, height = H.shape
    seen = tame(H.reshape(-1, height) @ join(sums.cov, sums.columns)).reshape(blocks, block, -1)
    return narrow(join(seen[..., :height] @ H.mT, seen[..., height:]))


def series(sums: Sums, doublings: Array, wide: Any) -> tuple[Array, Array]:
    """`cov` and `columns` after so many doublings, on wide matrices if `wide`."""

    def repeat(count: Array, sums: Sums) -> Sums:
        return jax.lax.fori_loop(0, count, lambda _, sums: doubled(sums), sums)

    def widely(sums: Sums) -> Sums:
        return Sums(*map(narrow, repeat(doublings, Sums(*map(widen, sums)))))

    return when(wide, widely, repeat(jnp.where(wide, 0, doublings), sums))[1:]

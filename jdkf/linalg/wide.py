"""Matrices in twice the working precision, on any device and without x64.

Each entry is the sum of two numbers, as in Dekker's arithmetic. The batch is on the first axes,
and does not broadcast. A product takes some tens of times as long as the library's.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex

State = TypeVar("State")


class Wide(eqx.Module):
    """`high + low`, where `low` is below the last bit of `high`. It has an array's operators.

    Attributes:
        pairs: Both parts, stored as complex numbers so that each operation compiles once.
    """

    pairs: Complex[Array, "*batch rows columns"]

    @property
    def high(self) -> Array:
        return jax.lax.real(self.pairs)

    @property
    def low(self) -> Array:
        return jax.lax.imag(self.pairs)

    @property
    def mT(self) -> "Wide":
        return Wide(self.pairs.mT)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.pairs.shape

    def reshape(self, *shape: int) -> "Wide":
        return Wide(self.pairs.reshape(shape))

    def __getitem__(self, index: Any) -> "Wide":
        return Wide(self.pairs[index])

    def __add__(self, other: "Wide") -> "Wide":
        high, low = _sum(self.high, other.high)
        return widen(*_sum(high, low + (self.low + other.low)))

    def __sub__(self, other: "Wide") -> "Wide":
        return self + Wide(-other.pairs)

    def __matmul__(self, other: "Wide") -> "Wide":
        return _product(self, other)


def widen(high: Array, low: Array | None = None) -> Wide:
    return Wide(jax.lax.complex(high, jnp.zeros_like(high) if low is None else low))


def narrow(x: Array | Wide) -> Array:
    return x.high if isinstance(x, Wide) else x


def join(*blocks: Any) -> Any:
    """Matrices of either kind, side by side."""
    return jax.tree.map(lambda *parts: jnp.concatenate(parts, axis=-1), *blocks)


def when(needed: Bool[Array, ""] | np.bool_, work: Callable[[State], State], state: State) -> State:
    """`work(state)` if `needed`. Unlike `lax.cond`, it skips the work under `vmap` too."""
    if isinstance(needed, np.bool_):
        return work(state) if needed else state
    no = jnp.zeros((), bool)
    return jax.lax.while_loop(lambda s: s[0], lambda s: (no, work(s[1])), (needed, state))[1]


def _sum(a: Array, b: Array) -> tuple[Array, Array]:
    """`a + b`, and what its rounding lost (Knuth)."""
    total = a + b
    part = total - a
    return total, (a - (total - part)) + (b - part)


def _halves(x: Array) -> tuple[Array, Array]:
    """Two numbers that add up to `x`, so short that products of such numbers are exact."""
    info = jnp.finfo(x.dtype)
    first = jax.lax.reduce_precision(x, info.nexp, (info.nmant - 1) // 2)
    return first, x - first


@jax.jit
def _add_product(total: Wide, x: Wide, y: Wide) -> Wide:
    (x1, x2), (y1, y2) = _halves(x.high), _halves(y.high)
    # No large product is rounded, so a fused multiply-add cannot upset the sums.
    high, first = _sum(total.high, x1 * y1)
    high, second = _sum(high, x1 * y2 + x2 * y1)
    small = x2 * y2 + x.high * y.low + x.low * y.high
    return widen(*_sum(high, total.low + first + second + small))


def _product(a: Wide, b: Wide) -> Wide:
    def add(k: Array, total: Wide) -> Wide:
        x = jax.lax.dynamic_index_in_dim(a.pairs, k, -1, allow_negative_indices=False)
        y = jax.lax.dynamic_index_in_dim(b.pairs, k, -2, allow_negative_indices=False)
        return _add_product(total, Wide(x), Wide(y))

    zero = Wide(jnp.zeros((*a.shape[:-1], b.shape[-1]), a.pairs.dtype))
    return jax.lax.fori_loop(0, a.shape[-1], add, zero)

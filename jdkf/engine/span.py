"""A number of steps as data, so that other numbers of steps share a program."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jdkf import _inputs
from jdkf.engine import noise
from jdkf.model import Model

T = TypeVar("T")
# Results have room for at least this many steps, or for as many as hold about this many numbers.
ROOM, NUMBERS = 1024, 2**21
# Past this many steps, compiling again costs less than spare room would.
MOST_SHARED = 4096


class Span(eqx.Module):
    """`count` steps, in arrays with `room` for more. With no `given`, it fills them."""

    given: np.ndarray | None
    room: int = eqx.field(static=True)

    @classmethod
    def of(cls, steps: int, model: Model, *, fixed: bool) -> "Span":
        """A trace needs `fixed`, because a loop of unknown length has no reverse derivative."""
        if fixed or steps > MOST_SHARED:
            return cls(None, steps)
        held = model.num_nodes * model.state_size
        spare = min(NUMBERS // (held * (held + noise.size(model))), ROOM)
        if spare < 32:
            return cls(None, steps)
        return cls(np.asarray(steps, np.int32), 2 ** (max(steps, spare) - 1).bit_length())

    @property
    def count(self) -> Any:
        return self.room if self.given is None else self.given

    def scan(
        self,
        function: Callable[[Any, Array], tuple[Any, Any]],
        carry: Any,
        is_same: Callable[[Any, Any], Array] | None = None,
    ) -> Any:
        """The results of `jax.lax.scan` over the steps' numbers. The spare room holds zeros.

        Once a step leaves the carry the same, its result may stand for all later ones.
        """
        if self.given is None:
            return jax.lax.scan(function, carry, jnp.arange(self.room))[1]
        # Compiled, so that it is traced once for its shapes and for the loop.
        function, first, count = jax.jit(function), jnp.zeros((), jnp.int32), self.given
        # As in a scan, a Python number in the carry takes the type that a step gives it.
        carry = jax.tree.map(_typed, carry, jax.eval_shape(function, carry, first)[0])
        like = jax.eval_shape(function, carry, first)[1]

        def put(kept: Any, results: Any, step: Array) -> Any:
            return jax.tree.map(
                lambda old, new: jax.lax.dynamic_update_index_in_dim(old, new, step, 0),
                kept,
                results,
            )

        def advance(state: tuple[Any, ...]) -> tuple[Any, ...]:
            step, carry, kept, _ = state
            after, results = function(carry, step)
            return (
                step + 1,
                after,
                put(kept, results, step),
                is_same is not None and is_same(after, carry),
            )

        blank = jax.tree.map(lambda x: jnp.zeros((self.room, *x.shape), x.dtype), like)
        start = first, carry, blank, False
        step, _, kept, _ = jax.lax.while_loop(lambda s: (s[0] < count) & ~s[3], advance, start)
        if is_same is None:
            return kept
        last = jax.tree.map(
            lambda x: jax.lax.dynamic_index_in_dim(x, step - 1, keepdims=False), kept
        )
        return jax.lax.fori_loop(step, count, lambda step, kept: put(kept, last, step), kept)

    def cut(self, tree: T) -> T:
        """Results without their spare room. On the device, each new length would compile."""
        if self.given is None:
            return tree
        count = int(self.given)
        if _inputs.in_trace(tree):
            return jax.tree.map(lambda x: x[:count], tree)
        return jax.tree.map(lambda x: jax.device_put(np.asarray(x)[:count].copy()), tree)


def _typed(leaf: Any, like: Any) -> Any:
    return jnp.asarray(leaf, like.dtype) if jax.typeof(leaf).weak_type else leaf

"""The privacy-preserving average consensus, round by round. Values are `(nodes, state, runs)`."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jdkf.linalg import psd

Values = Float[Array, "nodes state runs"]


class Protocol(NamedTuple):
    """Equations (6) and (7) of the paper. Without decomposition the coupling and split are zero.

    Attributes:
        mixing: The step size times the weights `w_ij`, with a zero diagonal.
        coupling: The step size times each `u_i`.
    """

    mixing: Float[Array, "nodes nodes"]
    coupling: Float[Array, "nodes state"]
    noise_std: Float[Array, ""]
    split_std: Float[Array, ""]
    decay: Float[Array, ""]

    def round(self, public: Values, private: Values, messages: Values) -> tuple[Values, Values]:
        heard = jnp.tensordot(self.mixing, messages, 1) - self.mixing.sum(1)[:, None, None] * public
        flow = self.coupling[..., None] * (private - public)
        return public + heard + flow, private - flow

    def noise_scales(self, rounds: int) -> Float[Array, "rounds"]:
        return self.noise_std * self.decay ** jnp.arange(rounds, dtype=self.decay.dtype)

    def play(
        self, values: Values, split: Values, normals: Float[Array, "rounds nodes state runs"]
    ) -> tuple[Values, tuple[Array, Array, Array]]:
        """The last public substates, and every round's two substates and message."""

        def advance(carry: tuple[Values, Values, Values], noise: Values) -> tuple[Any, Any]:
            public, private, before = carry
            messages = public + noise - before
            return (*self.round(public, private, messages), noise), (public, private, messages)

        split = self.split_std * split
        noises = self.noise_scales(len(normals))[:, None, None, None] * normals
        last, record = jax.lax.scan(advance, (values + split, values - split, 0 * values), noises)
        return last[0], record

    def fold(self, rounds: int) -> tuple[Array, Array]:
        """All rounds as `average @ values + root @ normals`, both `(nodes, nodes, state)`."""
        nodes, size = self.coupling.shape
        units = jnp.broadcast_to(
            jnp.eye(nodes, dtype=self.decay.dtype)[:, None], (nodes, size, nodes)
        )
        zeros = jnp.zeros_like(units)
        _, pull = jax.vjp(
            lambda *x: self.play(*x)[0],
            zeros,
            zeros,
            jnp.zeros_like(units, shape=(rounds, *units.shape)),
        )
        average, split, noise = pull(units)
        wide = jnp.moveaxis(jnp.concatenate([split, noise.reshape(-1, size, nodes)]), 2, 0)
        return jnp.moveaxis(average, 2, 0), psd.triangular_root(*psd.ldl_of_root(wide))

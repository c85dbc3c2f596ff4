"""The exact step of `dx = F x dt + noise`."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

TERMS, MOST_DOUBLINGS = 16, 40


def discretize(
    F: Float[Array, "state state"], density: Float[Array, "state state"], dt: Float[Array, "*steps"]
) -> tuple[Array, Array]:
    """`A = exp(F dt)` and the covariance of the noise, each `(*steps, state, state)`.

    A series gives a short step, which is then doubled. Van Loan's method would also form
    `exp(-F dt)`, and that overflows across a long outage of a stable system.
    """
    norm = jax.lax.stop_gradient(jnp.abs(F).sum(1).max())
    norm = jnp.where(norm > 0, norm, 1)
    doublings = jnp.ceil(jnp.log2(jnp.maximum(4 * norm * jax.lax.stop_gradient(dt), 1)))
    short = jnp.where(doublings > MOST_DOUBLINGS, jnp.nan, norm * dt / 2**doublings)
    rate, identity = F / norm, jnp.eye(len(F), dtype=F.dtype)

    def term(last: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        power, product = rate @ last[0], rate @ last[1]
        return (power, product + product.T), (power, last[1])

    terms = jax.lax.scan(term, (identity, density / norm), length=TERMS)[1]
    weights = jnp.stack([short**k / float(math.factorial(k)) for k in range(1, TERMS + 1)], -1)

    def double(step: tuple[Array, Array], number: Array) -> tuple[Array, Array]:
        # `A - I` is carried, whose digits `A` would lose over a short step.
        change, Q = step
        A, due = identity + change, (number < doublings)[..., None, None]
        twice = 2 * change + change @ change, A @ Q @ A.mT + Q
        return jnp.where(due, twice[0], change), jnp.where(due, twice[1], Q)

    @jax.checkpoint
    def if_due(step: tuple[Array, Array], number: Array) -> tuple[tuple[Array, Array], None]:
        return jax.lax.cond((number < doublings).any(), double, lambda s, _: s, step, number), None

    start = jnp.tensordot(weights, terms[0], 1), jnp.tensordot(weights, terms[1], 1)
    change, Q = jax.lax.scan(if_due, start, jnp.arange(MOST_DOUBLINGS))[0]
    return identity + change, (Q + Q.mT) / 2

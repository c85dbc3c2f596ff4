"""A step of the true state and its measurements, for any model and any law of the noise."""

import re
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jdkf import _inputs
from jdkf._compile import full_precision
from jdkf.core.tracks import split_rows
from jdkf.linalg import lines, psd, small
from jdkf.model import AbstractModel, functions
from jdkf.model.blocks import NodeBlocks


def read_law(noise: Any, model: AbstractModel) -> Any:
    """A user's `noise(key, q, r)`, checked."""
    if noise is None:
        return None
    law = functions.as_tree(noise, "noise", model.dtype)
    given = [(model.state_size,), (model.measurement_size,)]
    try:
        q, r = (jax.ShapeDtypeStruct(shape, model.dtype) for shape in given)
        first, second = (
            jax.make_jaxpr(full_precision(lambda *x: law(*x)))(jax.random.key(0), q, r)
            for _ in range(2)
        )
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"noise is called as noise(key, q, r), with one step's Gaussian noise of shapes "
            f"{given[0]} and {given[1]}, and must be written with jax.numpy and jax.random: {error}"
        ) from error
    if (shapes := [value.shape for value in first.out_avals]) != given:
        raise ValueError(f"noise must return (q, r) with the shapes {given}, and not {shapes}.")
    if not _inputs.is_traced(first.consts) and _differ(first, second):
        raise ValueError(
            "noise draws numbers that do not come from its key, and they would be drawn only once "
            "for all steps and runs. Use jax.random with the key, and not numpy.random."
        )
    return law


def _differ(first: Any, second: Any) -> bool:
    """Whether two traces of one function hold other numbers."""
    pairs = zip(first.consts, second.consts, strict=False)
    # The text of a trace also gives the addresses of some of its parts.
    texts = {re.sub("0x[0-9a-f]+", "", str(trace)) for trace in (first, second)}
    return len(texts) > 1 or not all(
        a is b or np.array_equal(a, b, equal_nan=True) for a, b in pairs
    )


def redrawn(law: Any, normals: Float[Array, "noise runs"], q: Array, r: Array) -> Any:
    """What the law makes of each run's Gaussian noise.

    A run's key is a hash of its normal numbers, so every filter meets the same noise.
    """
    if law is None:
        return q, r

    def one(normals: Array, q: Array, r: Array) -> list[Array]:
        bits = jax.lax.bitcast_convert_type(normals.astype(jnp.float32), jnp.uint32)
        key = jax.random.fold_in(jax.random.wrap_key_data(bits, impl="threefry2x32"), 0)
        return [leaf.astype(q.dtype) for leaf in jax.tree.leaves(law(key, q, r))]

    return jax.vmap(one, -1, -1)(normals[:2], q, r)


def advance(
    model: AbstractModel, x: Float[Array, "state runs"], normals: Array, law: Any = None
) -> tuple[Float[Array, "state runs"], Float[Array, "meas runs"]]:
    """The next state, and its measurement with NaN for what is out of sight."""
    rows, (q, r) = model.rows, jnp.split(normals, [model.state_size])
    q = small.times(psd.root(model.process_noise(x)), q)
    if isinstance(model.R, NodeBlocks):
        r = small.matvec(psd.root(model.node_noise()), split_rows(model, r))
        r = rows.join(r.swapaxes(0, 1))
    else:
        r = psd.root(model.R) @ r
    q, r = redrawn(law, normals, q, r)
    x = model.moved(x) + q
    at_nodes = jnp.broadcast_to(x[:, None], (len(x), model.num_nodes, x.shape[-1]))
    seen = rows.join(model.seen(at_nodes, within_reach=True).swapaxes(0, 1))
    wraps = None if model.wraps is None else rows.join(model.wraps.T)[:, None]
    return x, lines.wrap(seen + model.d[:, None] + r, wraps)

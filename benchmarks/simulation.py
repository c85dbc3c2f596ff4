"""Monte Carlo of the filters in `textbook`, in NumPy or JAX. All filters see the same noise."""

import jax
import jax.numpy as jnp
import scipy.linalg


def scan(function, carry, inputs, xp):
    if xp is jnp:
        return jax.lax.scan(function, carry, inputs)
    outputs = []
    for given in inputs:
        carry, output = function(carry, given)
        outputs.append(output)
    return carry, outputs


def plans(m, filters, steps):
    """Every filter's gains at every step."""

    def plan(memories, _):
        results = [f.plan(memory) for f, memory in zip(filters, memories, strict=True)]
        return [memory for memory, _ in results], [gains for _, gains in results]

    return scan(plan, [f.memory for f in filters], m.xp.arange(steps), m.xp)[1]


def errors(m, filters, normal, first_key, inputs, runs):
    """Each step's MSE at each filter's nodes. `inputs` holds each step's gains and two keys."""

    def advance(carry, inputs):
        (x, means), (gains, ours, theirs) = carry, inputs
        normals = normal(ours, (m.n + len(m.R), runs))
        noise = colour @ normals
        x = m.A @ x + noise[: m.n]
        y = m.C @ x + noise[m.n :]
        results = [f.apply(*own, y, theirs) for f, *own in zip(filters, gains, means, strict=True)]
        squares = [(estimate.reshape(-1, m.n, runs) - x) ** 2 for _, estimate in results]
        return (x, [after for after, _ in results]), [(s @ average).sum(1) for s in squares]

    colour = m.xp.asarray(scipy.linalg.block_diag(m.host.root_Q, m.host.root_R))
    average = m.xp.full(runs, 1 / runs, m.A.dtype)
    means = jax.tree.map(lambda x: m.xp.tile(x, (1, runs)), [f.means for f in filters])
    return scan(advance, (m.x0 + m.root_P0 @ normal(first_key, (m.n, runs)), means), inputs, m.xp)[
        1
    ]

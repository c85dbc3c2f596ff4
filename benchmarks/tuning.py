"""What jdkf does for speed, for its peers: keys, chunks, threads and compiler options."""

import jax
import jax.numpy as jnp
import numpy as np

from jdkf import _compile, _threads
from jdkf.engine import chunks

CORES = _threads.workers()
# The runs in a chunk, for a peer that has more to repeat in each chunk than jdkf has.
WIDE = 1000


def one_core():
    """For a peer that does one core's share. BLAS's threads only get in each other's way here."""
    import threadpoolctl

    threadpoolctl.threadpool_limits(1)


def over_keys(function, count, key):
    """A function of `shared` that gives the mean of `function(key, *shared)` over `count` keys."""
    each = -(-count // CORES)

    @_compile.compiled_wide
    def share(thread, *shared):
        keys = jax.random.split(jax.random.fold_in(chunks.fast_key(key), thread), each)
        return jax.tree.map(lambda x: x.mean(0), jax.lax.map(lambda k: function(k, *shared), keys))

    def call(*shared):
        parts = _threads.concurrently(lambda n: share(np.int32(n), *shared), range(CORES), CORES)
        return jax.tree.map(lambda *means: np.mean(means, 0), *parts)

    return call


def over_records(function, ys, width):
    """A call that maps `function` over the records. Splitting and joining them is not timed."""
    shares = [jnp.asarray(share) for share in np.array_split(ys, CORES)]
    each = _compile.compiled_wide(lambda ys: jax.lax.map(function, ys, batch_size=width))
    return lambda: list(_threads.concurrently(each, shares, CORES))


def collapse(C, R, ys, xp=jnp):
    """`C` and `ys` of as many measurements as states, with unit noise, that tell the same."""
    whitener = xp.linalg.inv(xp.linalg.cholesky(R))
    basis, triangle = xp.linalg.qr(whitener @ C)
    return triangle, ys @ (whitener.T @ basis)

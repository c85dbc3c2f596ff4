"""Estimating filters' errors from many simulated runs."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, Float, PRNGKeyArray

from jdkf import _inputs
from jdkf._compile import compiled
from jdkf.evaluation import errors, noise, samplers
from jdkf.filters import checks
from jdkf.filters.base import AbstractFilter
from jdkf.linalg import small
from jdkf.model import Model

# A chunk of runs holds about this many random numbers per step, so that it stays in the cache.
CHUNK_NUMBERS = 2**15


class MonteCarloError(eqx.Module):
    """The error of a filter, averaged over runs. It is `inf` from where a node diverges.

    Attributes:
        mse: The mean squared error, summed over coordinates.
        mse_stderr: The standard error of `mse`.
        nees: The mean of `e' P^-1 e` under the covariance `P` that the filter reports, or `None`
            if it reports none. An honest filter gives the rank of `P`, which is usually the number
            of coordinates, and an overconfident one gives more.
        bias: The mean of the estimate less the state.
    """

    mse: Float[Array, "steps nodes"]
    mse_stderr: Float[Array, "steps nodes"]
    nees: Float[Array, "steps nodes"] | None
    bias: Float[Array, "steps nodes state"]


def monte_carlo(
    filter: Any,
    model: Model,
    steps: int,
    runs: int,
    key: PRNGKeyArray,
    *,
    truth: Model | None = None,
    missing: Any = None,
    mesh: Mesh | None = None,
) -> Any:
    """Estimate errors by simulation. Memory does not grow with `runs`.

    All filters see the same noise, so their differences are far more accurate than their
    standard errors. The same key gives the same result, whichever filters are run together.

    Args:
        filter: A filter, or a dict or list of them.
        model: The model that the filters believe.
        steps: The length of a run.
        runs: The number of runs, at least 2.
        key: A JAX random key.
        truth: The model that really generates the data, if it differs.
        missing: The probability that an entry of a measurement is missing: one number, or one per
            entry. Entries go missing independently.
        mesh: Devices to spread the runs over. It changes the result only by rounding.

    Returns:
        A `MonteCarloError`, or the same container of them.

    Example:
        >>> import jax, jdkf
        >>> model = jdkf.Model(A=1, Q=0, C=[1], R=1, x0=0, P0=1)
        >>> result = jdkf.monte_carlo(jdkf.CentralFilter(), model, 3, 10_000, jax.random.key(0))
        >>> bool(abs(result.mse[-1, 0] - 0.25) < 4 * result.mse_stderr[-1, 0])
        True
    """
    filters, wrap = errors.unwrap(filter)
    steps, runs = _inputs.as_count(steps, "steps"), _inputs.as_count(runs, "runs", 2)
    model, truth = errors.admit(filters, model, truth, steps)
    key = _inputs.as_key(key, "monte_carlo")
    if mesh is not None and not isinstance(mesh, Mesh):
        raise TypeError(f"mesh must be a jax.sharding.Mesh, not {type(mesh).__name__}.")
    if mesh is not None:
        # One plain axis, so that neither the caller's axes nor their types reach the results.
        mesh = Mesh(mesh.devices.ravel(), ("runs",))
    missing = _as_probability(missing, model)
    results = _monte_carlo(filters, model, truth, key, missing, steps, runs, mesh)
    for filter_, result in zip(filters, results, strict=True):
        checks.require_finite(filter_, model, result, allow_inf=True)
    return wrap(results)


def _as_probability(missing: Any, model: Model) -> Array | None:
    if missing is None:
        return None
    missing = _inputs.as_vector(missing, "missing")
    if missing.size not in (1, model.measurement_size):
        raise ValueError(
            f"missing has {missing.size} entries. Give one probability, or one for each of the "
            f"{model.measurement_size} rows of C."
        )
    if not _inputs.is_traced(missing):
        if ((missing < 0) | (missing > 1)).any():
            raise ValueError("missing is a probability, so it must lie between 0 and 1.")
        if not missing.any():
            return None
    return jnp.asarray(missing, jnp.float32)


def chunking(model: Model, runs: int) -> tuple[int, int]:
    """The number of chunks and the runs in each. They depend on neither filters nor devices."""
    chunks = -(-runs // max(CHUNK_NUMBERS // noise.size(model), 16))
    return chunks, -(-runs // chunks)


def fast_key(key: PRNGKeyArray) -> PRNGKeyArray:
    """A 64-bit Philox key derived from `key`. Philox is about twice as fast as the default."""
    return jax.random.wrap_key_data(jax.random.bits(key, (2,), jnp.uint32), impl="philox4x32")


@compiled
def _monte_carlo(
    filters: list[AbstractFilter],
    model: Model,
    truth: Model | None,
    key: PRNGKeyArray,
    missing: Array | None,
    steps: int,
    runs: int,
    mesh: Mesh | None,
) -> list[MonteCarloError]:
    chunks, width = chunking(model, runs)
    devices = 1 if mesh is None else mesh.size
    arguments, static = eqx.partition((filters, model, truth, fast_key(key), missing), eqx.is_array)

    def share(arguments: Any) -> list[samplers.Sums]:
        """The sums over all runs, of which this device simulates every `devices`-th chunk."""
        filters, model, truth, key, missing = eqx.combine(arguments, static)
        each = [samplers.choose(f, model, truth, steps, width, missing) for f in filters]
        device = 0 if mesh is None else jax.lax.axis_index("runs")

        def chunk_sums(index: Array) -> Any:
            counted = None if chunks * width == runs and chunks % devices == 0 else runs
            kept = None if counted is None else jnp.arange(width) < counted - index * width
            return _simulate(each, model, jax.random.fold_in(key, index), missing, steps, width, kept)

        def add_chunk(sums: Any, turn: Array) -> tuple[Any, None]:
            return jax.tree.map(jnp.add, sums, chunk_sums(turn * devices + device)), None

        zeros = [sampler.zeros(steps) for sampler in each]
        sums, _ = jax.lax.scan(add_chunk, zeros, jnp.arange(-(-chunks // devices)))
        sums = sums if mesh is None else jax.lax.psum(sums, "runs")
        return [sampler.finish(total) for sampler, total in zip(each, sums, strict=True)]

    if mesh is not None:
        everywhere = PartitionSpec()
        share = jax.shard_map(
            share, mesh=mesh, in_specs=everywhere, out_specs=everywhere, check_vma=False
        )
    return [_summarise(sums, runs) for sums in share(arguments)]


def _simulate(
    each: list[samplers.Sampler],
    model: Model,
    key: PRNGKeyArray,
    missing: Array | None,
    steps: int,
    width: int,
    kept: Array | None,
) -> Any:
    """One chunk of runs, reduced step by step."""
    start_key, noise_key, gap_key, filter_key = jax.random.split(key, 4)

    def advance(carries: list[Any], step: Array) -> tuple[list[Any], list[Any]]:
        shape = (noise.size(model), width)
        normals = jax.random.normal(jax.random.fold_in(noise_key, step), shape, model.dtype)
        observed = None
        if missing is not None:
            shape = (model.measurement_size, width)
            draws = jax.random.uniform(jax.random.fold_in(gap_key, step), shape, jnp.float32)
            observed = draws >= missing[:, None]
        draw = samplers.Draw(step, normals, observed, filter_key, kept)
        results = [sampler.advance(c, draw) for sampler, c in zip(each, carries, strict=True)]
        return [carry for carry, _ in results], [sums for _, sums in results]

    first = jax.random.normal(start_key, (model.state_size, width), model.dtype)
    return jax.lax.scan(advance, [s.start(first) for s in each], jnp.arange(steps))[1]


def _summarise(sums: samplers.Sums, runs: int) -> MonteCarloError:
    bias, mse, fourth, nees = jax.tree.map(lambda total: total / runs, sums)
    variance = jnp.where(jnp.isinf(fourth), jnp.inf, fourth - mse**2)
    stderr = small.safe_sqrt(variance / (runs - 1))
    return errors.infinite_where(errors.diverged(mse), MonteCarloError(mse, stderr, nees, bias))

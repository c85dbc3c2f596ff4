"""Estimating filters' errors from many simulated runs."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, Float, PRNGKeyArray

from jdkf import _inputs, _threads
from jdkf._compile import compiled, compiled_briefly
from jdkf.core import checks
from jdkf.core.base import AbstractFilter
from jdkf.engine import chunks, errors, samplers
from jdkf.engine.errors import ErrorSystem
from jdkf.engine.planned import Planned, plan_errors
from jdkf.linalg import small
from jdkf.model import Model


class MonteCarloError(eqx.Module):
    """The error of a filter, averaged over runs. It is `inf` from where a node diverges.

    Attributes:
        mse: The mean squared error, summed over coordinates.
        mse_stderr: The standard error of `mse`.
        nees: The mean of `e' P^-1 e` under the covariance `P` that the filter reports, or `None`
            if it reports none. An honest filter gives the rank of `P`, which is usually the number
            of coordinates, and an overconfident one gives more.
        bias: The mean of the estimate less the state.
        mean_stderr: The standard error of the mean of `mse` over the nodes.
    """

    mse: Float[Array, "steps nodes"]
    mse_stderr: Float[Array, "steps nodes"]
    nees: Float[Array, "steps nodes"] | None
    bias: Float[Array, "steps nodes state"]
    mean_stderr: Float[Array, "steps"]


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
    standard errors. The same key gives the same runs, whichever filters take part.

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

    Examples:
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
    missing = read_missing(missing, model)
    prepare = functools.partial(source_of, model=model, truth=truth, steps=steps, missing=missing)
    threads = min(_threads.workers(filters, model, truth), len(filters))
    sources = list(_threads.concurrently(prepare, filters, threads))
    sums = chunks.total(chunks.Job(sources, model, key, missing, steps, runs), mesh)
    results = summarise(sums, runs)
    for filter_, result in zip(filters, results, strict=True):
        checks.require_finite(filter_, model, result, allow_inf=True)
    return wrap(results)


_unplanned = compiled(ErrorSystem.of)


def source_of(
    filter_: AbstractFilter, model: Model, truth: Model | None, steps: int, missing: Array | None
) -> Planned | ErrorSystem:
    """One plan for all runs, unless gaps or lost messages give each run gains of its own."""
    if missing is not None or checks.is_lossy(filter_):
        return _unplanned(filter_, model, truth)
    return plan_errors(filter_, model, truth, steps)


def read_missing(missing: Any, model: Model) -> Array | None:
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


@compiled_briefly
def summarise(sums: list[samplers.Sums], runs: int) -> list[MonteCarloError]:
    def stderr(mean: Array, mean_square: Array) -> Array:
        variance = jnp.where(jnp.isfinite(mean_square), mean_square - mean**2, jnp.inf)
        return small.safe_sqrt(variance / (runs - 1))

    results = []
    for bias, mse, fourth, overall, nees in jax.tree.map(lambda total: total / runs, sums):
        lost = errors.diverged(mse)
        of_mean = errors.infinite_where(lost.any(1), stderr(mse.mean(1), overall))
        mse, of_node, nees, bias = errors.infinite_where(
            lost, (mse, stderr(mse, fourth), nees, bias)
        )
        results.append(MonteCarloError(mse, of_node, nees, bias, of_mean))
    return results

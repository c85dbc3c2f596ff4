"""Estimating filters' errors from many simulated runs."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float, PRNGKeyArray

from jdkf import _inputs, _threads
from jdkf._compile import compiled_briefly, hurried
from jdkf.core import checks
from jdkf.core.base import AbstractFilter
from jdkf.engine import chunks, errors, samplers, tails
from jdkf.engine.conditions import Conditions, read_conditions, read_missing
from jdkf.engine.errors import ErrorSystem
from jdkf.engine.focus import Focus, read_focus
from jdkf.engine.planned import BRIEF, Planned, source_of
from jdkf.engine.span import Span
from jdkf.linalg import small
from jdkf.model import Model, NonlinearModel

MOST_RUNS = 10**9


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
        sent: The mean count of numbers that each node puts on each of its links, if the filter
            sends only sometimes. Otherwise it is `None`, and `bandwidth` tells.
        median: The median of the squared error. It and `lost` are given where a track can be
            lost: on a nonlinear model or truth, behind a gate, and with `noise`.
        lost: The share of runs whose error is over ten times what the node claims, or is not
            finite. The means take in the former and leave out the latter.
        rejected: The share of each node's measurements that a gate rejects.
        average_stderr: With `average=`, the standard error of the mean of `mse` over those steps.
        mean_average_stderr: The same for the mean over those steps and the nodes.
    """

    mse: Float[Array, "steps nodes"]
    mse_stderr: Float[Array, "steps nodes"]
    nees: Float[Array, "steps nodes"] | None
    bias: Float[Array, "steps nodes state"]
    mean_stderr: Float[Array, "steps"]
    sent: Float[Array, "steps nodes"] | None = None
    median: Float[Array, "steps nodes"] | None = None
    lost: Float[Array, "steps nodes"] | None = None
    rejected: Float[Array, "steps nodes"] | None = None
    average_stderr: Float[Array, "nodes"] | None = None
    mean_average_stderr: Float[Array, ""] | None = None


def monte_carlo(
    filter: Any,
    model: Model | NonlinearModel,
    steps: int,
    runs: int,
    key: PRNGKeyArray,
    *,
    truth: Model | NonlinearModel | None = None,
    missing: Any = None,
    observed: Any = None,
    links: Any = None,
    noise: Callable[..., Any] | None = None,
    coordinates: Any = None,
    average: bool | int = False,
    mesh: Mesh | None = None,
) -> Any:
    """Estimate errors by simulation. Memory does not grow with `runs`.

    All filters see the same noise, so their differences are far more accurate than their
    standard errors. The same key gives the same runs, whichever filters take part.

    Args:
        filter: A filter, or a dict or list of them.
        model: The model that the filters believe.
        steps: The length of a run.
        runs: The number of runs, from 2 to a billion.
        key: A JAX random key.
        truth: The model that really generates the data, if it differs.
        missing: The probability that an entry of a measurement is missing: one number, one per row
            of `C`, or else one per node. Entries go missing independently.
        observed: A known schedule of measurements: for each step, whether each row of `C`, or
            each node, is read. Those that are read may still go `missing`.
        links: A known schedule of links, in the forms that `run` takes. A link that is up still
            fails with the network's `loss`. A filter with no network is not affected.
        noise: A function `noise(key, q, r)` that draws the truth's noise, for heavy tails and
            outliers. It gets the Gaussian noise of one step of one run, and returns the new pair.
        coordinates: The numbers of the coordinates that count in `mse` and `median`. By default
            all. `nees`, `bias` and `lost` are always of the whole state.
        average: `True` or a number `n`, for the standard error of a time average: of the mean of
            `mse` over all steps, or over the last `n`.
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
    steps, runs = _inputs.as_steps(steps), read_runs(runs, 2)
    believed, true = errors.admit(filters, model, truth, steps)
    key = _inputs.as_key(key, "monte_carlo")
    if mesh is not None and not isinstance(mesh, Mesh):
        raise TypeError(f"mesh must be a jax.sharding.Mesh, not {type(mesh).__name__}.")
    if mesh is not None:
        # One plain axis, so that neither the caller's axes nor their types reach the results.
        mesh = Mesh(mesh.devices.ravel(), ("runs",))
    conditions = read_conditions(filters, believed, steps, missing, observed, links, noise)
    focus = read_focus(coordinates, average, believed, steps)

    def prepare(case: tuple[AbstractFilter, Conditions]) -> Planned | ErrorSystem:
        return source_of(case[0], believed, true, steps, case[1])

    threads = min(_threads.workers(filters, model, truth, conditions), len(filters))
    sources = list(_threads.concurrently(prepare, zip(filters, conditions, strict=True), threads))
    missing = read_missing(missing, believed)
    results = sample(sources, believed, key, missing, steps, runs, mesh, focus=focus)
    for filter_, result in zip(filters, results, strict=True):
        checks.require_finite(filter_, model, result, allow_inf=True)
    return wrap(results)


def read_runs(runs: Any, minimum: int) -> int:
    runs = _inputs.as_count(runs, "runs", minimum)
    if runs > MOST_RUNS:
        raise ValueError(f"runs is {runs:,}, but the limit is {MOST_RUNS:,}.")
    return runs


def sample(
    sources: list[Planned | ErrorSystem],
    model: Model,
    key: PRNGKeyArray,
    missing: Array | None,
    steps: int,
    runs: int,
    mesh: Mesh | None = None,
    progress: Callable[[float], None] | None = None,
    focus: Focus | None = None,
) -> list[MonteCarloError]:
    """The sampled errors, from what `source_of` made of the filters."""
    missing = None if missing is None else missing.astype(jnp.float32)
    span = Span.of(steps, model, fixed=mesh is not None or _inputs.in_trace(sources, key, missing))
    job = chunks.Job(sources, model, key, missing, span, np.asarray(runs, np.int32), focus=focus)
    with hurried(span.given is not None and model.num_nodes * model.state_size <= BRIEF):
        sums = chunks.total(job, mesh, progress)
        results = [_summary(each, model, span, job.runs, focus) for each in sums]
    if not _inputs.is_traced(sums):
        _warn_of_breakdowns(sums, runs)
    return [MonteCarloError(**span.cut(by_step), **overall) for by_step, overall in results]


def _warn_of_breakdowns(sums: list[samplers.Sums], runs: int) -> None:
    """Where all runs have broken down, the mean itself shows it."""
    counts = [np.asarray(each.counts["sound"]) for each in sums if "sound" in each.counts]
    least = min((sound[sound > 0].min(initial=runs) for sound in counts), default=runs)
    if least < runs * (1 - 1e-6):
        _inputs.warn(
            f"Up to {runs - int(least):,} of {runs:,} runs overflowed or became NaN. The means "
            "leave out those runs; `lost` and `median` count them."
        )


@compiled_briefly
def _summary(
    sums: samplers.Sums, model: Model, span: Span, runs: Any, focus: Focus | None
) -> tuple[dict[str, Any], dict[str, Array]]:
    """The fields of a `MonteCarloError`: those with a row for each step, and the others."""
    counts, runs, last = sums.counts, runs.astype(model.dtype), span.count - 1
    sound = counts.get("sound", jnp.full_like(sums.square, runs))

    def stderr(mean: Array, square: Array, count: Array) -> Array:
        variance = jnp.where(jnp.isfinite(square), square / count - mean**2, jnp.inf)
        return small.safe_sqrt(variance / jnp.maximum(count - 1, 1))

    mse, bias = sums.square / sound, sums.error / sound[..., None]
    nees, gone = None if sums.nees is None else sums.nees / sound, errors.diverged(mse)
    of_mean = errors.infinite_where(gone.any(1), stderr(mse.mean(1), sums.overall, sound.mean(1)))
    mse, of_node, nees, bias = errors.infinite_where(
        gone, (mse, stderr(mse, sums.fourth, sound), nees, bias)
    )
    more: dict[str, Any] = {
        name: counts[name] / runs for name in ("sent", "lost") if name in counts
    }
    if "sizes" in counts:
        more["median"] = tails.median(counts["sizes"], tails.scale_of(model))
    if "rejected" in counts:
        more["rejected"] = counts["rejected"] / jnp.maximum(counts["tested"], 1)
    more |= {"mse": mse, "mse_stderr": of_node, "nees": nees, "bias": bias, "mean_stderr": of_mean}
    if focus is None or focus.since is None:
        return more, {}
    spread = stderr(counts["total"][last] / runs, counts["total_square"][last], runs)
    spread /= span.count - focus.since
    return more, {
        "average_stderr": errors.infinite_where(gone[last], spread[: mse.shape[1]]),
        "mean_average_stderr": errors.infinite_where(gone[last].any(), spread[-1]),
    }

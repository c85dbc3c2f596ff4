"""Filtering recorded measurements."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from jdkf import _inputs, _threads
from jdkf._compile import compiled, compiled_wide
from jdkf.core import checks, records
from jdkf.core.base import AbstractFilter
from jdkf.core.draws import draw_links
from jdkf.core.tracker import AbstractTracker, halves_for
from jdkf.engine import passes
from jdkf.estimate import Estimate, unchecked_estimate
from jdkf.model import Model, NonlinearModel


def run(
    filter: AbstractFilter,
    model: Model | NonlinearModel,
    ys: Any,
    *,
    key: PRNGKeyArray | None = None,
    has_gaps: bool = True,
    covariances: bool = True,
    links: Any = None,
) -> Estimate:
    """Filter a record, or a batch of records.

    Runs that share their gaps and links share their gains, which is far faster.

    Args:
        filter: The filter.
        model: The model that the filter believes.
        ys: The measurements `y_1 ... y_T`, as `(steps, meas)` or `(runs, steps, meas)`, or as a
            list with one record per node. NaN, or a mask, marks a missing entry.
        key: For a filter that injects noise, or a network that loses messages.
        has_gaps: `False` promises that no entry is missing. Under `jit` that skips the search for
            gaps, and under your own `vmap` it keeps the gains shared.
        covariances: `False` leaves `cov` as `None`, which saves time and memory.
        links: Replays which messages were delivered: for each step (and run), an entry per row of
            `network.links`, or one per edge, or a matrix indexed `[sender, receiver]`.

    Returns:
        An estimate with `mean` of shape `([runs,] steps, nodes, state)`. That of a `Gated` filter
        also has `rejected`, which is `([runs,] steps, nodes)`, and each node's `rejection_rate`.

    Examples:
        >>> import jdkf
        >>> model = jdkf.Model(A=1, Q=0, C=[1], R=1, x0=0, P0=1)
        >>> estimate = jdkf.run(jdkf.CentralFilter(), model, [2, float("nan"), 4])
        >>> estimate.mean.round(4).ravel().tolist()
        [1.0, 1.0, 2.0]
    """
    checks.admit(filter, model)
    ys, model = records.as_record(ys, model)
    links = records.as_links(links, filter, ys.shape[:-1])
    key = checks.key_for(filter, model, key, replayed=links is not None)
    gaps, tracked = (
        classify_gaps(ys, has_gaps),
        isinstance(halves_for(filter, model), AbstractTracker),
    )
    apart = gaps == "separate" or (tracked and ys.ndim == 3)

    def work(ys: Array) -> passes.Result:
        return (_run_apart if apart else _run)(
            filter, model, ys, key, links, gaps, bool(covariances)
        )

    divisible = apart and key is None and links is None
    threads = (
        min(_threads.workers(filter, model, ys), len(ys) // passes.GROUP_RUNS) if divisible else 1
    )
    estimate = unchecked_estimate(*_threads.over_rows(work, ys, threads))
    checks.require_finite(filter, model, estimate)
    return estimate


def classify_gaps(ys: Array, has_gaps: bool) -> str:
    """Whether a record has `"none"`, `"shared"` or `"separate"` gaps, or it is `"unknown"`."""
    if _inputs.is_traced(ys):
        return "none" if not has_gaps else "shared" if ys.ndim == 2 else "unknown"
    with jax.ensure_compile_time_eval():
        if not jnp.isnan(ys.sum()) or not jnp.isnan(ys).any():
            return "none"
        if not has_gaps:
            raise ValueError("has_gaps=False promises that nothing is missing, but ys holds NaN.")
        return "shared" if ys.ndim == 2 or _share_gaps(ys) else "separate"


def _share_gaps(ys: Array) -> Array:
    return (jnp.isnan(ys) == jnp.isnan(ys[:1])).all()


def filter_records(
    filter_: AbstractFilter,
    model: Any,
    ys: Array,
    key: PRNGKeyArray | None,
    links: Array | None,
    gaps: str,
    covariances: bool,
) -> passes.Result:
    """The means and covariances of checked records, by the fastest pass that is exact."""
    filter_, batch = halves_for(filter_, model), ys if ys.ndim == 3 else ys[None]
    runs, steps, _ = batch.shape
    if links is None and checks.is_lossy(filter_):
        drawn = jax.vmap(lambda step: draw_links(filter_, key, step, runs))(jnp.arange(steps))
        links = jnp.moveaxis(jnp.asarray(drawn), -1, 0)
    if links is not None:
        links = records.on_arrival(links if links.ndim == 3 else links[None], filter_)
    record = passes.Record(filter_, model, batch, links, key, gaps != "none", covariances)

    if (
        gaps == "separate"
        or filter_.keeps_runs_apart(model)
        or (links is not None and len(links) > 1)
    ):
        result = passes.separate(record)
    elif gaps == "unknown" and runs > 1:
        shared, separate = (lambda: passes.shared(record)), (lambda: passes.separate(record)[:2])
        result = jax.lax.cond(_share_gaps(batch), shared, separate)
    else:
        result = passes.shared(record)
    return result if ys.ndim == 3 else jax.tree.map(lambda array: array[0], result)


_run, _run_apart = compiled(filter_records), compiled_wide(filter_records)

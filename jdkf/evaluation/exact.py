"""Any filter's error at every step, without sampling."""

from typing import Any

import equinox as eqx
from jaxtyping import Array, Float

from jdkf import _inputs, _threads
from jdkf.core import checks
from jdkf.core.base import AbstractFilter
from jdkf.engine import errors, exactness, propagate
from jdkf.engine.conditions import Conditions, read_conditions
from jdkf.engine.errors import ErrorSystem
from jdkf.engine.planned import Planned, plan_errors, source_of
from jdkf.model import Model


class ExactError(eqx.Module):
    """The true error of a filter. It is `inf` from where a node diverges out of range.

    Attributes:
        mse: The expected squared error, summed over coordinates: `trace(cov) + |bias|^2`.
        cov: The covariance of the error about its mean.
        bias: The expected estimate less the expected state.
    """

    mse: Float[Array, "steps nodes"]
    cov: Float[Array, "steps nodes state state"]
    bias: Float[Array, "steps nodes state"]


def exact_error(
    filter: Any,
    model: Model,
    steps: int,
    *,
    truth: Model | None = None,
    missing: Any = None,
    observed: Any = None,
    links: Any = None,
) -> Any:
    """The true error of a filter at each step, by pushing a root of the noise through it.

    Random gaps and a network's random loss need a filter with fixed gains, a `WeightedFilter`.

    Args:
        filter: A filter, or a dict or list of them.
        model: The model that the filter believes.
        steps: The number of steps. Time is linear in it.
        truth: The model that really generates the data, if it differs.
        missing: The probability that an entry of a measurement is missing, as for `monte_carlo`.
        observed: A known schedule of measurements, as for `monte_carlo`.
        links: A known schedule of links, as for `monte_carlo`.

    Returns:
        An `ExactError`, or the same container of them.

    Examples:
        >>> import jdkf
        >>> model = jdkf.Model(A=1, Q=0, C=[1], R=1, x0=0, P0=1)
        >>> print(f"{jdkf.exact_error(jdkf.CentralFilter(), model, steps=3).mse[-1, 0]:.4f}")
        0.2500
    """
    filters, wrap = errors.unwrap(filter)
    steps = _inputs.as_steps(steps)
    model, truth = errors.admit(filters, model, truth, steps)
    conditions = read_conditions(filters, model, steps, missing, observed, links)
    cases = list(zip(filters, conditions, strict=True))
    for filter_, own in cases:
        require_exact(filter_, model, truth, own, "exact_error")

    def evaluate(case: tuple[AbstractFilter, Conditions]) -> ExactError:
        return error_of(case[0], source_of(case[0], model, truth, steps, case[1]), truth, steps)

    threads = min(_threads.workers(cases, model, truth), len(filters))
    results = list(_threads.concurrently(evaluate, cases, threads))
    for filter_, result in zip(filters, results, strict=True):
        checks.require_finite(filter_, model, result, allow_inf=True)
    return wrap(results)


def _reports_truly(filter_: AbstractFilter, truth: Model | None) -> bool:
    return filter_.reports_true_cov and truth is None


def require_exact(
    filter_: AbstractFilter, model: Model, truth: Model | None, conditions: Conditions, purpose: str
) -> None:
    """Refuse a filter for which `error_of` has no answer, or no room."""
    plain = conditions.law is None and not conditions.is_random(filter_)
    if not plain or not _reports_truly(filter_, truth):
        exactness.require_exact(filter_, model, truth, conditions, purpose)


def error_of(
    filter_: AbstractFilter, source: Planned | ErrorSystem, truth: Model | None, steps: int
) -> ExactError:
    """The exact error, from what `source_of` made of the filter."""
    if isinstance(source, ErrorSystem):
        if source.conditions.is_random(filter_):
            return ExactError(*propagate.propagate_gated(source, steps))
        source = plan_errors(filter_, source.model, truth, steps, source.conditions)
    if source.covariances is not None and _reports_truly(filter_, truth):
        return ExactError(*source.span.cut(propagate.as_reported(source.covariances)))
    return ExactError(*source.span.cut(propagate.propagate(source)))

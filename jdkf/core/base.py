"""The base class of every filter, and stepping one online."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PRNGKeyArray

from jdkf import _inputs
from jdkf._compile import compiled
from jdkf.core import checks, records
from jdkf.core.draws import draw_links, injected_noise
from jdkf.core.halves import AbstractHalves, Links
from jdkf.core.tracker import halves_for
from jdkf.estimate import Estimate, unchecked_estimate
from jdkf.model import Model, NonlinearModel


class FilterState(eqx.Module):
    """What a filter carries from one call of `step` to the next. Its fields are private."""

    _memory: Any
    _means: Any
    _steps: Int[Array, ""]
    _in_flight: Links


class AbstractFilter(AbstractHalves):
    """A filter that is linear in the data, written as two halves.

    `plan` is the covariance recursion, which yields a step's gains and never sees a measurement's
    value. `apply` is an affine map that uses the gains, with the runs on the last axis of every
    array. A subclass that defines the two works with `run`, `monte_carlo`, `exact_error` and
    `steady_error`. If it has a field `network`, that is checked against the model.

    An `apply` that is not affine is recognised from its operations. `run` and `monte_carlo` then
    follow it run by run on the true state, and the exact evaluators refuse it. `compare` holds a
    filter to the bound for the exchanges that its measurements are seen to make in a step, or for
    its attribute `rounds` if it has one that is larger.

    Attributes:
        unbiased: Whether the filter follows a noise-free state exactly when it starts on it. If
            so, evaluators work with errors alone, and an unstable `A` costs no accuracy. With
            `None` they find out by trying.
        supports_loss: Whether `plan` honours its argument `links`.

    Examples:
        >>> import jdkf
        >>> class Predictor(jdkf.AbstractFilter):
        ...     def plan(self, model, memory, observed, links):
        ...         return memory, None, None
        ...     def apply(self, model, gains, means, b, y, noise):
        ...         means = model.A @ means + b
        ...         return means, means
        >>> model = jdkf.Model(A=0.5, Q=3, C=[1], R=1, x0=0, P0=1)
        >>> round(float(jdkf.steady_error(Predictor(), model).mse[0]), 4)
        4.0
    """

    def init(self, model: Model | NonlinearModel) -> FilterState:
        """The state before the first measurement, for `step`."""
        checks.admit(self, model)
        return _init(halves_for(self, model), model)

    def step(
        self,
        model: Model | NonlinearModel,
        state: FilterState,
        y: Any,
        *,
        key: PRNGKeyArray | None = None,
        links: Any = None,
    ) -> tuple[FilterState, Estimate]:
        """Take one measurement, with the same numbers as `run`.

        Args:
            model: The whole model. The state knows which step of it comes next.
            state: What `init` or the last `step` returned.
            y: The nodes' measurements, joined or as a list. NaN marks a missing entry.
            key: For a filter that injects noise, or a network that loses messages. The step's
                number is folded in, so one key serves a whole record.
            links: Which links deliver this step's messages, as one step of `run`'s `links`.

        Returns:
            The next state, and an estimate with `mean` of shape `(nodes, state)`.
        """
        y = records.as_measurement(y, model)
        links = records.as_links(links, self, ())
        key = checks.key_for(self, model, key, replayed=links is not None)
        if not _inputs.is_traced(state._steps):
            model.require_steps(int(state._steps) + 1)
        state, estimate = _step(halves_for(self, model), model, state, y, key, links)
        checks.require_finite(self, model, estimate)
        return state, estimate


@compiled
def _init(filter_: AbstractFilter, model: Any) -> FilterState:
    first, network = model.at(0), checks.network_of(filter_)
    delayed = network is not None and checks.links_arrive_late(filter_)
    return FilterState(
        filter_.init_plan(first),
        filter_.init_means(first, model.x0[:, None]),
        jnp.zeros((), jnp.int32),
        jnp.ones(len(network.links), bool) if network is not None and delayed else None,
    )


@compiled
def _step(
    filter_: AbstractFilter,
    model: Any,
    state: FilterState,
    y: Array,
    key: PRNGKeyArray | None,
    links: Links,
) -> tuple[FilterState, Estimate]:
    now, observed = model.at(state._steps), ~jnp.isnan(y)
    if links is None and (drawn := draw_links(filter_, key, state._steps, 1)) is not None:
        links = drawn[:, 0]
    in_flight = state._in_flight
    if in_flight is not None:
        links, in_flight = in_flight, jnp.ones_like(in_flight) if links is None else links
    memory, gains, cov = filter_.plan(now, state._memory, observed, links)
    y = jnp.where(observed, y.astype(model.dtype) - now.d, 0)
    if model.steps is not None:
        # Under a trace nothing can be raised, and indexing would repeat the last step.
        y = jnp.where(state._steps < model.steps, y, jnp.nan)
    noise = injected_noise(key, state._steps, (filter_.noise_size(model), 1), model.dtype)
    means, reports = filter_.apply(now, gains, state._means, now.b[:, None], y[:, None], noise)
    own = filter_.per_run_results(now, memory, means)
    own_cov, verdicts = jax.tree.map(lambda x: x[..., 0], (own.cov, own.verdicts))
    state = FilterState(memory, means, state._steps + 1, in_flight)
    return state, unchecked_estimate(reports[..., 0], cov if own_cov is None else own_cov, verdicts)

"""The two halves of a filter, and stepping one online."""

import abc
import numbers
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jdkf import _inputs
from jdkf._compile import compiled
from jdkf.core import checks, records
from jdkf.estimate import Estimate, unchecked_estimate
from jdkf.model import Model
from jdkf.network import Network

Observed = Bool[Array, "meas"]
Links = Bool[Array, "links"] | None
Reports = Float[Array, "nodes state runs"]
Covariances = Float[Array, "nodes state state"] | None


class FilterState(eqx.Module):
    """What a filter carries from one call of `step` to the next. Its fields are private."""

    _memory: Any
    _means: Any
    _steps: Int[Array, ""]
    _in_flight: Links


class AbstractFilter(eqx.Module):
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

    unbiased: ClassVar[bool | None] = None
    supports_loss: ClassVar[bool] = False
    # Whether it is known to be affine, and to take no more from its network than `_rounds` says.
    _is_builtin: ClassVar[bool] = False
    # Whether `plan` also takes a last axis of runs on `observed`, `links` and `memory`.
    _plans_many: ClassVar[bool] = False
    # Whether the covariance that it reports is its true one, so that none need be worked out.
    _reports_truly: ClassVar[bool] = False

    def init_plan(self, model: Model) -> Any:
        """The memory that the first `plan` starts from: any pytree of arrays. By default, none."""
        return None

    def init_means(self, model: Model, x0: Float[Array, "state runs"]) -> Any:
        """The means that the first `apply` starts from. By default, `x0` at every node."""
        return jnp.broadcast_to(x0, (model.num_nodes, *x0.shape))

    @abc.abstractmethod
    def plan(
        self, model: Model, memory: Any, observed: Observed, links: Links
    ) -> tuple[Any, Any, Covariances]:
        """Advance the covariance recursion by one step.

        Args:
            model: The model at this step, with no time axis.
            memory: What `init_plan` or the last `plan` returned.
            observed: Which entries of the measurement are present.
            links: Which rows of `network.links` deliver a message in this step, or `None` for
                all. At latency 1 these are the messages sent a step ago.

        Returns:
            The next memory, the gains for `apply` (any pytree of arrays), and the covariance that
            each node reports, or `None`.
        """

    @abc.abstractmethod
    def apply(
        self,
        model: Model,
        gains: Any,
        means: Any,
        b: Float[Array, "state runs"],
        y: Float[Array, "meas runs"],
        noise: Float[Array, "noise runs"],
    ) -> tuple[Any, Reports]:
        """Advance the means by one step. It must be affine in `means`, `b`, `y` and `noise`.

        Args:
            model: The model at this step. Take `b` from the argument and not from here.
            gains: What `plan` returned for this step.
            means: What `init_means` or the last `apply` returned.
            b: The known input to the state.
            y: The measurement less its offset `d`, with zeros where it is missing.
            noise: `noise_size` fresh standard normal numbers per run.

        Returns:
            The next means, and the estimate that each node reports. When the two are equal,
            return one object twice: Monte Carlo then does half the work.
        """

    def noise_size(self, model: Model) -> int:
        """How many random numbers `apply` takes in each step. By default, none."""
        return 0

    def messages(self, model: Model) -> dict[tuple[int, int], float]:
        """The numbers sent per step on each link `(sender, receiver)`, for `bandwidth`."""
        raise NotImplementedError(
            f"{type(self).__name__} does not say what it sends. Define its method `messages`."
        )

    def check(self, model: Model) -> None:
        """Raise a `ValueError` if the filter cannot work on this model. Arrays may be traced."""

    def _rounds(self, model: Model) -> float:
        """The exchanges per step that it says it takes."""
        rounds: Any = getattr(self, "rounds", 1)
        return max(float(rounds), 1) if isinstance(rounds, numbers.Real) else 1

    def _tunable(
        self, model: Model, cov: Float[Array, "nodes state state"]
    ) -> tuple[Any, Callable[[Any], "AbstractFilter"]]:
        """Unconstrained arrays of about unit scale for `optimize`, and the filter that they make.

        `cov` is the filter's error. By default these are its own floating-point arrays.
        """

        def is_fixed(leaf: Any) -> bool:
            return isinstance(leaf, Network | Model)

        arrays, rest = eqx.partition(self, eqx.is_inexact_array, is_leaf=is_fixed)
        if not any(array.size for array in jax.tree.leaves(arrays)):
            raise TypeError(
                f"optimize tunes a filter with floating-point arrays, and not {type(self).__name__}"
                ", which has none. A field that holds a Python number is left as it is."
            )
        arrays = jax.tree.map(lambda array: jnp.asarray(array, model.dtype), arrays)

        def moved(array: Array, change: Array) -> Array:
            size = jnp.abs(array).max(initial=0)
            return array + jnp.where(size > 0, size, 1) * change

        def build(changes: Any) -> AbstractFilter:
            return eqx.combine(jax.tree.map(moved, arrays, changes), rest, is_leaf=is_fixed)

        return jax.tree.map(jnp.zeros_like, arrays), build

    def _failure_hint(self, model: Model) -> str:
        """What is known to make this filter's results NaN on a concrete model."""
        return "A covariance or a gain overflowed or lost all its digits."

    def init(self, model: Model) -> FilterState:
        """The state before the first measurement, for `step`."""
        checks.admit(self, model)
        return _init(self, model)

    def step(
        self,
        model: Model,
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
            model._require_steps(int(state._steps) + 1)
        state, estimate = _step(self, model, state, y, key, links)
        checks.require_finite(self, model, estimate)
        return state, estimate


def latency_of(filter_: AbstractFilter) -> int:
    network = checks.network_of(filter_)
    return 0 if network is None else network.latency


def injected_noise(
    key: PRNGKeyArray | None, step: Any, shape: tuple[int, int], dtype: Any
) -> Float[Array, "noise runs"]:
    """The noise that `apply` takes at a step, which no other step or run shares."""
    if key is None or not shape[0]:
        return jnp.zeros(shape, dtype)
    return jax.random.normal(_stream(key, 0, step), shape, dtype)


def draw_links(filter_: AbstractFilter, key: Any, step: Any, runs: int) -> Array | None:
    """Which links deliver at a step, `(links, runs)`, or `None` if none can fail."""
    network = checks.network_of(filter_)
    if network is None or network.loss is None:
        return None
    draws = jax.random.uniform(_stream(key, 1, step), (len(network.loss), runs), jnp.float32)
    return draws >= network.loss[:, None]


def _stream(key: PRNGKeyArray, purpose: int, step: Any) -> PRNGKeyArray:
    # The constant keeps these apart from `simulate`'s draws when a caller gives both one key.
    return jax.random.fold_in(jax.random.fold_in(key, 0x6A646B66 + purpose), step)


@compiled
def _init(filter_: AbstractFilter, model: Model) -> FilterState:
    first, network = model._at(0), checks.network_of(filter_)
    delayed = network is not None and network.latency and filter_.supports_loss
    return FilterState(
        filter_.init_plan(first),
        filter_.init_means(first, model.x0[:, None]),
        jnp.zeros((), jnp.int32),
        jnp.ones(len(network.links), bool) if network is not None and delayed else None,
    )


@compiled
def _step(
    filter_: AbstractFilter,
    model: Model,
    state: FilterState,
    y: Array,
    key: PRNGKeyArray | None,
    links: Links,
) -> tuple[FilterState, Estimate]:
    now, observed = model._at(state._steps), ~jnp.isnan(y)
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
    state = FilterState(memory, means, state._steps + 1, in_flight)
    return state, unchecked_estimate(reports[..., 0], cov)

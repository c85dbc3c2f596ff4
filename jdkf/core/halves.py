"""The two halves of a filter, and what else the evaluators may ask of one."""

import abc
import numbers
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jdkf.core.manner import Manner
from jdkf.core.tracks import OwnResults
from jdkf.model import AbstractModel, Model
from jdkf.network import Network

Observed = Bool[Array, "meas"]
Links = Bool[Array, "links"] | None
Reports = Float[Array, "nodes state runs"]
Covariances = Float[Array, "nodes state state"] | None


class AbstractHalves(eqx.Module):
    """All of `AbstractFilter` but its online steps, which are built on the checks of this.

    The members after `check`, and the flags after `supports_loss`, are for the package itself.
    """

    unbiased: ClassVar[bool | None] = None
    supports_loss: ClassVar[bool] = False
    # Whether `known_nonlinearity` and `declared_rounds` can be trusted, so none is looked for.
    is_vouched_for: ClassVar[bool] = False
    # Whether at latency 1 the exchange opens the next step, so that `plan` gets its links then.
    exchanges_late: ClassVar[bool] = True
    # Whether `plan` also takes a last axis of runs on `observed`, `links` and `memory`.
    plans_many_runs: ClassVar[bool] = False
    # Whether the covariance that it reports is its true one, so that none need be worked out.
    reports_true_cov: ClassVar[bool] = False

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

    def declared_rounds(self, model: Model) -> float:
        """The exchanges per step that it says it takes."""
        rounds: Any = getattr(self, "rounds", 1)
        return max(float(rounds), 1) if isinstance(rounds, numbers.Real) else 1

    def known_nonlinearity(self, model: Model) -> str | None:
        """What keeps a filter that is vouched for from being affine."""
        return None

    def keeps_runs_apart(self, model: Model) -> bool:
        """Whether it has results of `per_run_results`, so that runs cannot share a plan."""
        return False

    def per_run_results(self, model: Model, memory: Any, means: Any) -> OwnResults:
        """What the last step gave besides its reports, if that depends on the data."""
        return OwnResults()

    def as_data(self) -> Any:
        """An equal filter that shares its plan's program with others, such as `padding.padded`."""
        return self

    def unwrapped(self) -> tuple[Any, Manner]:
        """The filter inside any `Unscented` and `Gated`, and what those ask of it."""
        return self, Manner()

    def free_parameters(
        self, model: Model, cov: Float[Array, "nodes state state"]
    ) -> tuple[Any, Callable[[Any], Any]]:
        """Unconstrained arrays of about unit scale for `optimize`, and the filter that they make.

        `cov` is the filter's error. By default these are its own floating-point arrays.
        """

        def is_fixed(leaf: Any) -> bool:
            return isinstance(leaf, Network | AbstractModel)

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

        def build(changes: Any) -> Any:
            return eqx.combine(jax.tree.map(moved, arrays, changes), rest, is_leaf=is_fixed)

        return jax.tree.map(jnp.zeros_like, arrays), build

    def why_not_deployable(self) -> str:
        """Why `deploy` cannot run one node of a filter that is not a program."""
        return (
            "its plan and apply are written for the whole network at once. Write what one node "
            "does, as an AbstractNodeFilter"
        )

    def failure_hint(self, model: Model) -> str:
        """What is known to make this filter's results NaN on a concrete model."""
        return "A covariance or a gain overflowed or lost all its digits."

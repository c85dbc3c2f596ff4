"""A filter's error as a linear system driven by standard normal numbers.

Monte Carlo feeds this system samples. The exact evaluators feed it a square root instead.

An unbiased filter gives the same errors in any moving frame, so it is run in the frame of the true
state: the state is then zero, the process noise enters through `b`, and nothing grows with an
unstable `A`. The true state is carried only if a mismatch or a biased filter makes it matter.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jdkf.core import checks
from jdkf.core.base import AbstractFilter
from jdkf.core.tracker import halves_for
from jdkf.engine import linearity, noise
from jdkf.engine import truth as world
from jdkf.engine.conditions import Conditions
from jdkf.linalg import affine, psd, small
from jdkf.model import AbstractModel, Model

Errors = Float[Array, "nodes state columns"]


class Sensed(NamedTuple):
    """The true state after a step, what `apply` takes, and which entries were in sight."""

    x: Any
    b: Float[Array, "state columns"]
    y: Float[Array, "meas columns"]
    in_sight: Bool[Array, "meas columns"] | None = None


class ErrorSystem(eqx.Module):
    """The recursion of one filter's error.

    Attributes:
        frame: One to run the filter in the frame of the true state, and zero not to.
        source: The roots of the noise, if the model and the truth are both linear.
        nonlinear: An operation that keeps the filter from being affine, if there is one.
    """

    filter: Any
    model: Model
    truth: Model
    conditions: Conditions
    source: noise.Source | None
    frame: Float[Array, ""]
    tracks_state: bool = eqx.field(static=True)
    nonlinear: str | None = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        filter_: AbstractFilter,
        model: Model,
        truth: Model | None,
        conditions: Conditions | None = None,
        unbiased: bool | None = None,
        source: noise.Source | None = None,
    ) -> "ErrorSystem":
        """`unbiased` is what `known_unbiased` found, if it was asked."""
        conditions = conditions or Conditions()
        filter_, curved = halves_for(filter_, model), is_curved(model, truth)
        nonlinear = "the model" if curved else linearity.nonlinearity(filter_, model)
        # Only an affine filter gives the same errors in a moving frame.
        unbiased = False if nonlinear else filter_.unbiased if unbiased is None else unbiased
        tracks_state = truth is not None or unbiased is not True
        frame = linearity.is_unbiased(filter_, model, conditions) if unbiased is None else unbiased
        truth = model if truth is None else truth
        source = None if curved else source or noise.Source.of(truth)
        frame = jnp.asarray(frame, model.dtype)
        return cls(filter_, model, truth, conditions, source, frame, tracks_state, nonlinear)

    @property
    def noise_size(self) -> int:
        """The normal numbers of one step: the model's, the filter's own, and any for rounding."""
        rounding = 0 if self.conditions.rounding is None else len(self.conditions.rounding)
        return noise.size(self.model) + self.filter.noise_size(self.model) + rounding

    @property
    def can_get_lost(self) -> bool:
        """Whether a few runs may be far worse than the rest, so that a mean does not tell."""
        gated = self.filter.unwrapped()[1].probability is not None
        return gated or self.source is None or self.conditions.law is not None

    def carry_like(self) -> Any:
        """The shapes of the carry, with one column."""
        first = jax.ShapeDtypeStruct((self.model.state_size, 1), self.model.dtype)
        return jax.eval_shape(lambda normals: self.start(normals), first)

    def start(self, normals: Float[Array, "state columns"]) -> Any:
        """The carry before the first step."""
        root = (
            psd.root(self.truth.P0) if self.source is None else self.source.prior_root(self.truth)
        )
        deviation = root @ normals
        first, true_mean = self.model.at(0), self.truth.x0[:, None]
        if not self.tracks_state:
            return self.filter.init_means(first, -deviation), None
        x0 = (first.x0[:, None] - self.frame * true_mean) - self.frame * deviation
        return self.filter.init_means(first, x0), true_mean + deviation

    def plan(self, memory: Any, step: Array | int) -> tuple[Any, Any, Array | None]:
        """Plan a step in which only what the schedule says is missing or lost."""
        scheduled = self.conditions.at(self.model, step)
        return self.filter.plan(self.model.at(step), memory, *scheduled)

    def advance(
        self, step: Array | int, gains: Any, carry: Any, normals: Array, observed: Any = True
    ) -> tuple[Any, Errors]:
        """The next carry, and each node's estimate less the true state."""
        sensed = self.sense(step, carry[1], normals)
        return self.follow(step, gains, carry[0], sensed, normals, observed)

    def sense(self, step: Array | int, x: Any, normals: Array) -> Sensed:
        """The truth's half of `advance`."""
        now, true = self.model.at(step), self.truth.at(step)
        drawn, law = normals[: noise.size(now)], self.conditions.law
        if self.source is None:
            x, y = world.advance(true, x, drawn, law)
            b = jnp.broadcast_to(now.b[:, None], x.shape)
            return Sensed(x, b, y - now.d[:, None], ~jnp.isnan(y))
        process, sensors = self.source.roots_at(self.truth, step)
        # With the sign in the root, `b` and `y` are one array, which a filter can use uncopied.
        b, y = noise.colour(true, (-process, sensors), drawn)
        if law is not None:
            q, y = world.redrawn(law, drawn, -b, y)
            b = -q
        if self.tracks_state:
            frame, q = self.frame, -b
            (A, C), (true_A, true_C) = map(self.source.couplings, (now, true))
            b = (now.b - frame * true.b)[:, None] + frame * ((A - true_A) @ x - q)
            x = true_A @ x + true.b[:, None] + q
            y += (true_C - frame * C) @ x + (true.d - now.d)[:, None]
        return Sensed(x, b, y)

    def follow(
        self, step: Any, gains: Any, means: Any, sensed: Sensed, normals: Array, observed: Any
    ) -> tuple[Any, Errors]:
        """The filter's half of `advance`."""
        now, (x, b, y, _) = self.model.at(step), sensed
        injected = normals[noise.size(now) :]
        if self.conditions.rounding is not None:
            injected, rounding = jnp.split(injected, [self.filter.noise_size(now)])
            rounding = affine.unpack(self.conditions.rounding[:, None] * rounding, means)
            means = jax.tree.map(jnp.add, means, rounding)
        if self.conditions.observed is not None:
            observed &= self.conditions.observed[step][:, None]
        means, errors = self.filter.apply(now, gains, means, b, jnp.where(observed, y, 0), injected)
        chex.assert_shape(
            errors,
            (None, now.state_size, normals.shape[1]),
            custom_message="apply must report an array of shape (nodes, state, runs).",
            exception_type=ValueError,
        )
        return (means, x), errors - (1 - self.frame) * x if self.tracks_state else errors


def is_curved(model: AbstractModel, truth: AbstractModel | None) -> bool:
    """Whether either is not linear, so that each run must be followed on its true state."""
    return not model.is_linear or (truth is not None and not truth.is_linear)


def diverged(mse: Float[Array, "steps nodes"]) -> Array:
    """Where an error has grown out of range, or was growing when the filter broke down."""
    largest = jnp.max(jnp.where(jnp.isnan(mse), 0, mse), axis=1)
    grown = jax.lax.cummax(largest) > 1e3 * largest[0]
    return (mse > 1e-4 * small.ceiling(mse.dtype) ** 2) | (jnp.isnan(mse) & grown[:, None])


def infinite_where(mask: Array, tree: Any) -> Any:
    return jax.tree.map(lambda x: jnp.where(small.lift(mask, x.ndim), jnp.inf, x), tree)


def frozen(tree: Any) -> Any:
    """`stop_gradient`, for a tree that also has leaves that are not arrays."""
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if eqx.is_array(x) else x, tree)


def unwrap(filters: Any) -> tuple[list[AbstractFilter], Callable[[list[Any]], Any]]:
    """The filters in a dict, list or tuple, or a single one, and how to wrap results alike."""
    if isinstance(filters, Mapping):
        return list(filters.values()), lambda results: dict(zip(filters, results, strict=True))
    if isinstance(filters, list | tuple):
        return list(filters), list if isinstance(filters, list) else tuple
    return [filters], lambda results: results[0]


def admit(
    filters: list[AbstractFilter], model: AbstractModel, truth: AbstractModel | None, steps: int
) -> Any:
    """Check an evaluator's arguments, and return the model and the truth in one dtype."""
    checks.admit_all(filters, model)
    model.require_steps(steps)
    if truth is None:
        return model, None
    checks.require_model(truth, "truth")
    if (truth.state_size, truth.num_nodes) != (model.state_size, model.num_nodes):
        raise ValueError(
            f"truth has {truth.state_size} coordinates and {truth.num_nodes} nodes, but the model "
            f"has {model.state_size} and {model.num_nodes}."
        )
    for node, (true, believed) in enumerate(zip(truth.sizes, model.sizes, strict=True)):
        if true != believed:
            raise ValueError(f"truth has {true} rows at node {node}, but the model has {believed}.")
    truth.require_steps(steps, "truth")
    dtype = np.promote_types(model.dtype, truth.dtype)
    return model.astype(dtype), truth.astype(dtype)

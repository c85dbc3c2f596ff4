"""A filter's error as a linear system driven by standard normal numbers.

Monte Carlo feeds this system samples. The exact evaluators feed it a square root instead.

An unbiased filter gives the same errors in any moving frame, so it is run in the frame of the true
state: the state is then zero, the process noise enters through `b`, and nothing grows with an
unstable `A`. The true state is carried only if a mismatch or a biased filter makes it matter.
"""

from collections.abc import Callable, Mapping
from typing import Any

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jdkf._compile import compiled, require_fits
from jdkf.core import checks
from jdkf.core.base import AbstractFilter
from jdkf.engine import noise
from jdkf.linalg import affine, psd, small
from jdkf.model import Model

Errors = Float[Array, "nodes state columns"]


class ErrorSystem(eqx.Module):
    """The recursion of one filter's error.

    Attributes:
        frame: One to run the filter in the frame of the true state, and zero not to.
    """

    filter: AbstractFilter
    model: Model
    truth: Model
    source: noise.Source
    frame: Float[Array, ""]
    tracks_state: bool = eqx.field(static=True)

    @classmethod
    def of(cls, filter_: AbstractFilter, model: Model, truth: Model | None) -> "ErrorSystem":
        tracks_state = truth is not None or filter_.unbiased is not True
        unbiased = _is_unbiased(filter_, model) if filter_.unbiased is None else filter_.unbiased
        truth = model if truth is None else truth
        frame = jnp.asarray(unbiased, model.dtype)
        return cls(filter_, model, truth, noise.Source(truth), frame, tracks_state)

    @property
    def noise_size(self) -> int:
        """The normal numbers of one step: the model's, and then the filter's own."""
        return noise.size(self.model) + self.filter.noise_size(self.model)

    def carry_like(self) -> Any:
        """The shapes of the carry, with one column."""
        first = jax.ShapeDtypeStruct((self.model.state_size, 1), self.model.dtype)
        return jax.eval_shape(lambda normals: self.start(normals), first)

    def start(self, normals: Float[Array, "state columns"]) -> Any:
        """The carry before the first step."""
        deviation = psd.root(self.truth.P0) @ normals
        first, true_mean = self.model._at(0), self.truth.x0[:, None]
        if not self.tracks_state:
            return self.filter.init_means(first, -deviation), None
        x0 = (first.x0[:, None] - self.frame * true_mean) - self.frame * deviation
        return self.filter.init_means(first, x0), true_mean + deviation

    def plan(self, memory: Any, step: Array | int) -> tuple[Any, Any, Array | None]:
        """Plan a step in which nothing is missing or lost."""
        observed = jnp.ones(self.model.measurement_size, bool)
        return self.filter.plan(self.model._at(step), memory, observed, None)

    def advance(
        self, step: Array | int, gains: Any, carry: Any, normals: Array, observed: Any = True
    ) -> tuple[Any, Errors]:
        """The next carry, and each node's estimate less the true state."""
        now, true = self.model._at(step), self.truth._at(step)
        means, x = carry
        drawn, injected = jnp.split(normals, [noise.size(now)])
        process, sensors = self.source.roots_at(self.truth, step)
        # With the sign in the root, `b` and `y` are one array, which a filter can use uncopied.
        b, y = noise.colour(true, (-process, sensors), drawn)
        if self.tracks_state:
            frame, q = self.frame, -b
            b = (now.b - frame * true.b)[:, None] + frame * ((now.A - true.A) @ x - q)
            x = true.A @ x + true.b[:, None] + q
            y += (true.C.stacked - frame * now.C.stacked) @ x + (true.d - now.d)[:, None]
        means, errors = self.filter.apply(now, gains, means, b, jnp.where(observed, y, 0), injected)
        chex.assert_shape(
            errors,
            (None, now.state_size, normals.shape[1]),
            custom_message="apply must report an array of shape (nodes, state, runs).",
            exception_type=ValueError,
        )
        return (means, x), errors - (1 - self.frame) * x if self.tracks_state else errors


def _is_unbiased(filter_: AbstractFilter, model: Model) -> Array:
    """Whether the filter follows an arbitrary path when `b` and `y` describe it without noise."""
    steps, size = model.steps or 32, model.state_size
    path = jax.random.normal(jax.random.key(0), (steps + 1, size, 1), model.dtype)
    observed = jnp.ones(model.measurement_size, bool)
    silence = jnp.zeros((filter_.noise_size(model), 1), model.dtype)

    def advance(carry: tuple[Any, Any], step: Array) -> tuple[tuple[Any, Any], Array]:
        now, x = model._at(step), path[step + 1]
        memory, gains, _ = filter_.plan(now, carry[0], observed, None)
        b = x - now.A @ path[step]
        means, reports = filter_.apply(now, gains, carry[1], b, now.C.stacked @ x, silence)
        return (memory, means), jnp.abs(reports - x).max()

    first = model._at(0)
    start = (filter_.init_plan(first), filter_.init_means(first, path[0]))
    misses = jax.lax.scan(advance, start, jnp.arange(steps))[1]
    return misses.max() <= float(jnp.finfo(model.dtype).eps) ** (2 / 3)


def diverged(mse: Float[Array, "steps nodes"]) -> Array:
    """Where an error has grown out of range, or was growing when the filter broke down."""
    largest = jnp.max(jnp.where(jnp.isnan(mse), 0, mse), axis=1)
    grown = jax.lax.cummax(largest) > 1e3 * largest[0]
    return (mse > 1e-4 * small.ceiling(mse.dtype) ** 2) | (jnp.isnan(mse) & grown[:, None])


def infinite_where(mask: Array, tree: Any) -> Any:
    return jax.tree.map(lambda x: jnp.where(small.lift(mask, x.ndim), jnp.inf, x), tree)


def unwrap(filters: Any) -> tuple[list[AbstractFilter], Callable[[list[Any]], Any]]:
    """The filters in a dict, list or tuple, or a single one, and how to wrap results alike."""
    if isinstance(filters, Mapping):
        return list(filters.values()), lambda results: dict(zip(filters, results, strict=True))
    if isinstance(filters, list | tuple):
        return list(filters), list if isinstance(filters, list) else tuple
    return [filters], lambda results: results[0]


def admit(filters: list[AbstractFilter], model: Model, truth: Model | None, steps: int) -> Any:
    """Check an evaluator's arguments, and return the model and the truth in one dtype."""
    checks.admit_all(filters, model)
    model._require_steps(steps)
    if truth is None:
        return model, None
    checks.require_model(truth, "truth")
    if (truth.state_size, truth.sizes) != (model.state_size, model.sizes):
        raise ValueError(
            f"truth has {truth.state_size} coordinates and nodes with {truth.sizes} rows, but "
            f"the model has {model.state_size} and {model.sizes}."
        )
    truth._require_steps(steps, "truth")
    dtype = jnp.promote_types(model.dtype, truth.dtype)
    return model._astype(dtype), truth._astype(dtype)


@compiled
def require_room(filter_: AbstractFilter, model: Model, truth: Model | None, purpose: str) -> None:
    """Refuse a joint covariance that would not fit. This only traces, and computes nothing."""
    system = ErrorSystem.of(filter_, model, truth)
    height = affine.height(system.carry_like())
    what, cure = f"The joint covariance for {purpose}", "Use monte_carlo on a network this large."
    require_fits(what, (height, height + system.noise_size), model.dtype, cure)


def require_lossless(filter_: AbstractFilter, purpose: str) -> None:
    if checks.is_lossy(filter_):
        raise ValueError(
            f"{purpose} does not support lossy links, because the gains are then random. "
            "Use monte_carlo, or network.replace(loss=None)."
        )

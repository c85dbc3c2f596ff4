"""Advancing one filter over a chunk of Monte Carlo runs, and reducing its errors."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jdkf.evaluation.errors import Errors, ErrorSystem
from jdkf.evaluation.passes import FOLD_MEANS
from jdkf.evaluation.per_run import PerRun
from jdkf.filters import checks
from jdkf.filters.base import AbstractFilter, draw_links, injected_noise
from jdkf.linalg import affine, psd, small
from jdkf.model import Model


class Draw(NamedTuple):
    """The randomness of one step, which every filter shares."""

    step: Array
    normals: Float[Array, "noise runs"]
    observed: Bool[Array, "meas runs"] | None
    key: PRNGKeyArray
    # Which runs count, when the last chunk is not full.
    kept: Bool[Array, "runs"] | None

    def normals_for(self, system: ErrorSystem) -> Array:
        runs = self.normals.shape[1]
        injected = injected_noise(system.filter, system.model, self.key, self.step, runs)
        return jnp.concatenate([self.normals, injected])

    def counted(self, values: Array) -> Array:
        return values if self.kept is None else jnp.where(self.kept, values, 0)


class Sums(NamedTuple):
    """Sums over runs of the error `e`, of `|e|^2`, of `|e|^4` and of `e' P^-1 e`."""

    error: Array
    square: Array
    fourth: Array
    nees: Array | None


def reduce(errors: Errors, whitener: Array | None) -> Sums:
    """`whitener` is `(state, state, nodes, runs or 1)`, a root of the inverse covariance."""
    square = small.total(errors**2, axis=1)
    nees = None
    if whitener is not None:
        whitened = small.matvec(small.transpose(whitener), errors.swapaxes(0, 1))
        nees = small.total(whitened**2).sum(-1)
    return Sums(errors.sum(-1), square.sum(-1), (square**2).sum(-1), nees)


def _whitener(cov: Array | None) -> Array | None:
    if cov is None:
        return None
    return psd.inverse_root(*psd.ldl(jnp.moveaxis(small.lift(cov, 4), 0, 2)))


class Sampler:
    def zeros(self, steps: int) -> Any:
        raise NotImplementedError


class SharedGains:
    """Plans once for all runs. A small filter is folded into one matrix product per step."""

    def __init__(self, system: ErrorSystem, steps: int) -> None:
        self.system = system
        self.folded = system.height <= FOLD_MEANS

        def plan(memory: Any, step: Array) -> tuple[Any, Any]:
            memory, gains, cov = system.plan(memory, step)
            move = functools.partial(self._move, step, gains)
            like = (system.carry_like, system.normals_like)
            if self.folded:
                gains = affine.fold(move, *like)
            else:
                jax.eval_shape(move, *like)
            return memory, (gains, _whitener(cov))

        start = system.filter.init_plan(system.model._at(0))
        self.gains, self.whiteners = jax.lax.scan(plan, start, jnp.arange(steps))[1]

    def _move(self, step: Array, gains: Any, carry: Any, normals: Array) -> Any:
        """`system.advance`, without the errors if they are the carry itself."""
        carry, errors = self.system.advance(step, gains, carry, normals)
        self.shape, self.repeats = errors.shape[:2], errors is carry[0]
        return carry, None if self.repeats else errors

    def zeros(self, steps: int) -> Any:
        z = jnp.zeros((steps, self.shape[0]), self.system.model.dtype)
        return Sums(jnp.zeros((steps, *self.shape), z.dtype), z, z, None if self.whiteners is None else z)

    def start(self, normals: Array) -> Any:
        carry = self.system.start(normals)
        return affine.pack(carry) if self.folded else carry

    def advance(self, carry: Any, draw: Draw) -> tuple[Any, Any]:
        system = self.system
        gains, whitener = jax.tree.map(lambda a: a[draw.step], (self.gains, self.whiteners))
        carry, normals = jax.tree.map(small.saturate, carry), draw.normals_for(system)
        if self.folded:
            matrix, constant = gains
            result = matrix @ jnp.concatenate([carry, normals])
            if system.tracks_state:
                result += constant
            carry = result[: system.height]
            errors = (carry if self.repeats else result[system.height :]).reshape(*self.shape, -1)
        else:
            carry, errors = system.advance(draw.step, gains, carry, normals)
        return carry, reduce(draw.counted(errors), whitener)

    def finish(self, sums: Any) -> Sums:
        return sums


class OwnGains:
    """Plans for each run, because its gaps or its lost messages are its own."""

    def __init__(self, system: ErrorSystem, runs: int) -> None:
        self.system, self.filter, self.runs = system, system.filter, runs
        system.filter = PerRun(system.filter, runs)

    def zeros(self, steps: int) -> Any:
        model = self.system.model
        def one():
            draw = Draw(jnp.zeros((), int), jnp.zeros((model.state_size + model.measurement_size, self.runs), model.dtype), None, jax.random.key(0), None)
            return self.advance(self.start(draw.normals[: model.state_size]), draw)[1]
        return jax.tree.map(lambda s: jnp.zeros((steps, *s.shape), s.dtype), jax.eval_shape(one))

    def start(self, normals: Array) -> Any:
        return self.system.filter.init_plan(self.system.model._at(0)), self.system.start(normals)

    def advance(self, carry: Any, draw: Draw) -> tuple[Any, Any]:
        system, now = self.system, self.system.model._at(draw.step)
        observed = draw.observed
        if observed is None:
            observed = jnp.ones((now.measurement_size, 1), bool)
        links = draw_links(self.filter, draw.key, draw.step, self.runs)
        memory, gains, cov = system.filter.plan(now, carry[0], observed, links)
        means = jax.tree.map(small.saturate, carry[1])
        means, errors = system.advance(draw.step, gains, means, draw.normals_for(system), observed)
        return (memory, means), reduce(draw.counted(errors), _whitener(cov))

    def finish(self, sums: Any) -> Sums:
        return sums


def choose(
    filter_: AbstractFilter,
    model: Model,
    truth: Model | None,
    steps: int,
    runs: int,
    missing: Array | None,
) -> Any:
    system = ErrorSystem(filter_, model, truth)
    if missing is not None or checks.is_lossy(filter_):
        return OwnGains(system, runs)
    return SharedGains(system, steps)

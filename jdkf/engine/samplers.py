"""Advancing filters over a chunk of Monte Carlo runs, and reducing their errors."""

import dataclasses
import functools
import operator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jdkf.core.base import AbstractFilter
from jdkf.core.draws import draw_links, injected_noise
from jdkf.core.per_run import PerRun
from jdkf.engine import tails
from jdkf.engine.errors import Errors, ErrorSystem
from jdkf.engine.focus import Focus
from jdkf.engine.planned import Folded, Planned, Sparse, at
from jdkf.engine.span import Span
from jdkf.linalg import psd, small

# Past this many carried numbers, copying the matrices together costs more than it saves.
MOST_STACKED = 64
# The sums of the errors and of their squares, and any further counts by name.
Reduced = tuple[Array, Array, dict[str, Array]]


class Draw(NamedTuple):
    """The randomness of one step, which every filter shares."""

    step: Array
    normals: Float[Array, "noise runs"]
    observed: Bool[Array, "meas runs"] | None
    key: PRNGKeyArray
    # One for the runs that count, and zero for those that only fill the last chunk.
    kept: Float[Array, "runs"]
    focus: Focus | None = None

    def extended(self, size: int) -> Array:
        """The model's normal numbers, and after them as many of the filter's own as make `size`."""
        drawn, runs = self.normals.shape
        if size == drawn:
            return self.normals
        injected = injected_noise(self.key, self.step, (size - drawn, runs), self.normals.dtype)
        return jnp.concatenate([self.normals, injected])


class Sums(NamedTuple):
    """Sums over runs of the error `e`, of `|e|^2`, of `|e|^4` and of `e' P^-1 e`.

    `overall` is the sum of the squared mean of `|e|^2` over the nodes.
    """

    error: Array
    square: Array
    fourth: Array
    overall: Array
    nees: Array | None
    counts: dict[str, Array]


def _finish(array: Array) -> Array:
    floating = jnp.issubdtype(array.dtype, jnp.floating)
    return small.store(small.saturate(array)) if floating else array


def _reduce(
    errors: Errors, whitener: Array | None, draw: Draw, system: ErrorSystem | None
) -> Reduced:
    """The sums of the errors, those of their squares in the order of `Sums`, and any tails.

    A product with a vector adds up the runs much faster than `sum` does.
    """
    kept, focus, counts = draw.kept, draw.focus, {}
    chosen = None if focus is None else focus.coordinates
    square = small.square(errors if chosen is None else errors[:, np.array(chosen)])
    nees = None if whitener is None else small.whitened_square(whitener, errors)
    if system is not None and system.can_get_lost:
        counts = tails.tally(square, nees, errors.shape[1], tails.scale_of(system.model), kept)
        sound = tails.is_sound(square, nees)
        errors = jnp.where(sound[:, None], errors, 0)
        square, nees = jax.tree.map(lambda x: jnp.where(sound, x, 0), (square, nees))
    if focus is not None and focus.since is not None:
        counts["per run"] = jnp.where(draw.step >= focus.since, square, 0)
    rows = [square, square**2, (small.total(square, cheap=True)[None] / len(square)) ** 2, nees]
    return errors @ kept, jnp.concatenate([row for row in rows if row is not None]) @ kept, counts


def _name(error: Array, squares: Array, counts: dict[str, Array]) -> Sums:
    """The results of `_reduce` at every step, by name."""
    nodes = error.shape[1]
    square, fourth, nees = (
        squares[:, :nodes],
        squares[:, nodes : 2 * nodes],
        squares[:, 2 * nodes + 1 :],
    )
    return Sums(error, square, fourth, squares[:, 2 * nodes], nees if nees.size else None, counts)


def _whitener(cov: Float[Array, "nodes state state *batch"]) -> Array:
    root = psd.inverse_root(*psd.ldl(jnp.moveaxis(cov, 0, 2)))
    return jnp.moveaxis(small.transpose(root), 2, 0)


def _whiteners(span: Span, covs: list[Array | None]) -> Array | None:
    """For each step, those of all these filters."""
    if covs[0] is None:
        return None
    return span.scan(lambda _, step: (None, jax.vmap(_whitener)(jnp.stack(at(covs, step)))), None)


def _follow(
    plan: Planned, draw: Draw, gains: Any, whitener: Array | None, carry: Any
) -> tuple[Any, Reduced]:
    carry, errors = plan.apply(draw.step, gains, carry, draw.extended(plan.noise_size), _finish)
    system = plan.system if isinstance(plan, Sparse) else None
    return carry, _reduce(errors, whitener, draw, system)


class SharedGains(eqx.Module):
    """A filter whose runs all use one plan."""

    plan: Planned
    whiteners: Float[Array, "steps 1 nodes state state"] | None

    @classmethod
    def of(cls, plan: Planned) -> "SharedGains":
        return cls(plan, _whiteners(plan.span, [plan.covariances]))

    def start(self, normals: Array) -> Any:
        return self.plan.start(normals)

    def advance(self, carry: Any, draw: Draw) -> tuple[Any, Reduced]:
        gains, whitener = at((self.plan.gains, self.whiteners), draw.step)
        return _follow(self.plan, draw, gains, at(whitener, 0), carry)


class Stacked(eqx.Module):
    """Folded filters of one shape, which share their products and their reductions.

    Their gains are stacked a step at a time. Whole plans would be copied once for every thread.
    """

    plans: list[Planned]
    whiteners: Float[Array, "steps filters nodes state state"] | None

    @classmethod
    def of(cls, plans: list[Planned]) -> "Stacked":
        return cls(plans, _whiteners(plans[0].span, [plan.covariances for plan in plans]))

    def start(self, normals: Array) -> Any:
        return small.stack([plan.start(normals) for plan in self.plans])

    def advance(self, carry: Any, draw: Draw) -> tuple[Any, Reduced]:
        gains = small.stack([at(plan.gains, draw.step) for plan in self.plans])
        follow = jax.vmap(functools.partial(_follow, self.plans[0], draw))
        return follow(gains, at(self.whiteners, draw.step), carry)


class OwnGains(eqx.Module):
    """A filter that plans for each run, because its gaps or its lost messages are its own."""

    filter: AbstractFilter
    system: ErrorSystem

    @classmethod
    def of(cls, system: ErrorSystem, runs: int) -> "OwnGains":
        return cls(system.filter, dataclasses.replace(system, filter=PerRun(system.filter, runs)))

    def start(self, normals: Array) -> Any:
        return self.system.filter.init_plan(self.system.model.at(0)), self.system.start(normals)

    def advance(self, carry: Any, draw: Draw) -> tuple[Any, Reduced]:
        memory, cov, moved = self.move(carry, draw)
        means, errors = jax.tree.map(_finish, moved)
        own = self.filter.per_run_results(self.system.model.at(draw.step), memory, means[0])
        cov = own.cov if cov is None else cov
        whitener = None if cov is None else _whitener(cov)
        error, squares, counts = _reduce(errors, whitener, draw, self.system)
        each = {"sent": own.sent} | (own.verdicts._asdict() if own.verdicts else {})
        counts |= {name: values @ draw.kept for name, values in each.items() if values is not None}
        return (memory, means), (error, squares, counts)

    def move(self, carry: Any, draw: Draw) -> tuple[Any, Array | None, tuple[Any, Errors]]:
        """The next memory, the reported covariances, and the next means with their errors."""
        system, now = self.system, self.system.model.at(draw.step)
        scheduled = jax.tree.map(lambda x: x[:, None], system.conditions.at(now, draw.step))
        drawn = draw.observed, draw_links(self.filter, draw.key, draw.step, len(draw.kept))
        observed, links = map(_both, scheduled, drawn)
        normals, (means, x) = draw.extended(system.noise_size), carry[1]
        sensed = system.sense(draw.step, x, normals)
        observed = _both(observed, sensed.in_sight)
        memory, gains, cov = system.filter.plan(now, carry[0], observed, links)
        return memory, cov, system.follow(draw.step, gains, means, sensed, normals, observed)


def _both(first: Any, second: Any) -> Any:
    return second if first is None else first if second is None else first & second


class Focused(eqx.Module):
    """A sampler that scores a `Focus`.

    A run's errors are correlated in time, so the spread of their average needs each run's total.
    The counts gain the sums of the totals and of their squares, with the nodes' mean as a last row.
    """

    sampler: SharedGains | Stacked | OwnGains
    focus: Focus

    def start(self, normals: Array) -> Any:
        filters = (len(self.sampler.plans),) if isinstance(self.sampler, Stacked) else ()
        totals = jnp.zeros((*filters, self.focus.nodes, normals.shape[1]), normals.dtype)
        return self.sampler.start(normals), None if self.focus.since is None else totals

    def advance(self, carry: Any, draw: Draw) -> tuple[Any, Reduced]:
        carry, totals = carry
        carry, reduced = self.sampler.advance(carry, draw._replace(focus=self.focus))
        if totals is not None:
            # The one error of a filter with a sink fills every node's row.
            totals += reduced[2].pop("per run")
            rows = jnp.concatenate([totals, totals.mean(-2, keepdims=True)], -2)
            reduced[2].update(total=rows @ draw.kept, total_square=rows**2 @ draw.kept)
        return (carry, totals), reduced


Sampler = SharedGains | Stacked | OwnGains | Focused


Sources = list[Planned | ErrorSystem]


def _groups(sources: Sources) -> list[list[int]]:
    groups: dict[Any, list[int]] = {}
    for index, source in enumerate(sources):
        leaves, structure = jax.tree.flatten(source)
        stacks = isinstance(source, Folded) and len(source.first[0]) <= MOST_STACKED
        kind = (structure, *(x.shape for x in leaves)) if stacks else index
        groups.setdefault(kind, []).append(index)
    return list(groups.values())


def group(sources: Sources, runs: int, focus: Focus | None) -> list[Sampler]:
    """As few samplers as will do."""

    def sampler(members: list[int]) -> SharedGains | Stacked | OwnGains:
        plans: list[Any] = [sources[index] for index in members]
        if isinstance(plans[0], ErrorSystem):
            return OwnGains.of(plans[0], runs)
        return SharedGains.of(plans[0]) if len(plans) == 1 else Stacked.of(plans)

    each = map(sampler, _groups(sources))
    return [one if focus is None else Focused(one, focus) for one in each]


def separate(sources: Sources, sums: list[Reduced]) -> list[Sums]:
    """Each source's own sums, from those of the samplers. They may be NumPy's arrays."""
    found = {}
    for members, total in zip(_groups(sources), sums, strict=True):
        for place, index in enumerate(members):
            where = np.s_[:, place] if len(members) > 1 else np.s_[:]
            found[index] = _name(*jax.tree.map(operator.itemgetter(where), total))
    return [found[index] for index in range(len(sources))]

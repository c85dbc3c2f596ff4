"""Doubling a noisy linear system's horizon until each block of its outputs has a verdict.

The first pass is on plain arrays, with an estimate of their rounding. If that does not vouch for
every verdict, two passes on wide matrices follow. One of them moves each entry of the system by a
rounding, because the system was itself computed, and the two must agree.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jdkf.linalg import doubling
from jdkf.linalg.small import ceiling
from jdkf.linalg.sums import Sums, System, doubled, tame, view_of
from jdkf.linalg.wide import Wide, join, narrow, when, widen

# A slow mode under a fast one needs some steps to show.
LEAST_STEPS = 64
# The most by which the last bits of a system may change a figure that counts as settled.
MOST_SENSITIVITY = 0.01
# The estimated rounding that a rough figure may have. The estimate is far above the real one.
ROUGH = 0.03
# A block's verdict. `UNSETTLED` is slow or oscillates, and `SPOILT` is lost in rounding.
RUNNING, SETTLED, UNSETTLED, DIVERGED, SPOILT = range(5)
PLAIN, MOVED, WIDE = range(3)


class Outcome(NamedTuple):
    """Each block's covariance beside its mean, its verdict, and how these were reached."""

    figures: Float[Array, "blocks block block+1"]
    verdicts: Int[Array, "blocks"]
    sums: Sums
    doublings: Int[Array, ""]
    wide: Bool[Array, ""]


def out_of_range(dtype: Any) -> float:
    """The mean square at which an error counts as infinite."""
    return 1e-4 * ceiling(dtype) ** 2


def mean_squares(figures: Array) -> Float[Array, "blocks block"]:
    return jnp.abs(_diagonal(figures[..., :-1])) + figures[..., -1] ** 2


def _diagonal(a: Array) -> Array:
    return a.reshape(*a.shape[:-2], -1)[..., :: a.shape[-1] + 1]


def _parts(variances: Array, columns: Array) -> Float[Array, "*rows 3"]:
    """Three mean squares: from the noise, from the start and from the drift."""
    return jnp.stack(
        [jnp.abs(variances), (columns[..., :-1] ** 2).sum(-1), columns[..., -1] ** 2], -1
    )


def _has_stopped(parts: Array, before: Array, gross: Array, size: Array, steps: Array) -> Array:
    """For each output. `gross` is what `parts` would be if nothing in `H c` cancelled."""
    eps = float(jnp.finfo(steps.dtype).eps)
    # Rounding lets an output see some of a mode that cancels in it. A constant mode of its own
    # then adds that up over the steps.
    share = 64 * eps + jnp.minimum(2 * eps * steps, 8 * eps**0.5)
    leak = share**2 * gross + 16 * eps**2 * (256 + steps) * size[..., None]
    change = jnp.abs(parts - before)
    cancelled = jnp.sqrt(jnp.maximum(gross - 16 * parts, 0))
    still = change <= 4 * eps * parts + share / 2 * jnp.sqrt(parts) * cancelled + leak
    # Unlike the other two, the noise's part is squared before it cancels.
    gathered = still[..., 0] | (change[..., 0] <= 4 * eps * gross[..., 0])
    # A start that is not forgotten must last long, and fade no faster than rounding explains.
    gone = parts[..., 1] <= eps * size + leak[..., 1]
    fading = jnp.minimum(8 * eps * steps, MOST_SENSITIVITY)
    lasts = (steps >= eps**-0.5) & (change[..., 1] <= fading * parts[..., 1])
    return gathered & (gone | lasts) & still[..., 2]


def _rounding(error: Array, power: Array, square: Array) -> Float[Array, "height"]:
    """The relative error in each row of `square`, from that in `power`."""
    squares = tame(power**2)
    inherited = jnp.where(power != 0, error[None], 0).max(1)
    added = doubling.squaring_error(squares, tame(squares.sum(1)), (square**2).sum(1))
    return tame(2 * jnp.maximum(error, inherited) + added)


def _moved(x: Array, roundings: Array) -> Wide:
    """`x` with each entry moved up or down, as a hash of its place decides."""
    mixed = jnp.arange(1, x.size + 1, dtype=jnp.uint32).reshape(x.shape) * jnp.uint32(0x9E3779B1)
    up = (mixed ^ (mixed >> 15)) * jnp.uint32(0x85EBCA6B) >> 31 == 1
    return widen(x, jnp.where(up, x, -x) * roundings * float(jnp.finfo(x.dtype).eps))


class _State(NamedTuple):
    outcome: Outcome
    wide_sums: Sums
    error: Float[Array, "height"]
    parts: Float[Array, "blocks block 3"]
    peak: Float[Array, "blocks block"]
    rise: Float[Array, "blocks block"]
    streak: Int[Array, "blocks block"]


def _follow(system: System, kind: Any, blank: Outcome, rough: bool) -> Outcome:
    """One pass. The kinds share a loop, because its verdicts take long to compile."""
    F, G, drift, H, J, offset, root, start = system
    dtype, (blocks, block, height), wide = F.dtype, H.shape, kind != PLAIN
    eps, tolerance = float(jnp.finfo(dtype).eps), ROUGH if rough else doubling.most_rounding(dtype)
    unit, roundings = jnp.where(wide, eps, 1).astype(dtype), jnp.asarray(kind == MOVED, dtype)
    direct, reads, weights = J @ J.mT, (H != 0).any(1), tame(H**2)

    def plain_step(state: tuple[Sums, Array]) -> tuple[Sums, Array]:
        sums = doubled(state[0])
        return sums, view_of(H, sums)

    def wide_step(state: tuple[Sums, Sums, Array]) -> tuple[Sums, Sums, Array]:
        sums = doubled(state[0])
        return sums, Sums(*map(narrow, sums)), view_of(_moved(H, roundings), sums)

    def wide_start(sums: Sums) -> Sums:
        noise = _moved(G, roundings)
        return Sums(_moved(F, roundings), tame(noise @ noise.mT), sums.columns)

    def advance(state: _State) -> _State:
        old = state.outcome
        view = jnp.zeros((blocks, block, block + old.sums.columns.shape[1]), dtype)
        sums, view = when(~wide, plain_step, (old.sums, view))
        wide_sums, sums, view = when(wide, wide_step, (state.wide_sums, sums, view))
        noise, seen = view[..., :block] + direct, view[..., block:]
        left, mean = seen[..., :-2], seen[..., -2:-1] + seen[..., -1:] + offset
        figures = join(noise + left @ left.mT, mean)
        size, parts = mean_squares(figures), _parts(_diagonal(noise), seen)
        gross = weights @ tame(_parts(_diagonal(sums.cov), sums.columns))
        bulk = gross[..., 0] + gross[..., 1] + gross[..., 2]

        doublings = old.doublings + 1
        steps = (1 << doublings).astype(dtype)
        last = doublings == doubling.most_doublings(dtype) + 2
        ripe = steps >= max(height, LEAST_STEPS)
        stopped = ripe & _has_stopped(parts, state.parts, gross, size, steps).all(1)
        lost = ~(size + bulk < out_of_range(dtype)).all(1)
        # At the last horizon, a random walk still gains as much as it did before. A constant mode
        # that rounding has pushed outwards does so too, but from no noise, and only lately.
        rise = size - state.peak
        streak = jnp.where(rise > size / 10, state.streak + 1, 0)
        fed = parts[..., 0] - state.parts[..., 0] > rise / 2
        rising = last & ((rise >= state.rise) & (streak > jnp.where(fed, 0, 4))).any(1)
        found = jnp.select(
            [lost, stopped, rising, last], [DIVERGED, SETTLED, DIVERGED, UNSETTLED], RUNNING
        )

        error = _rounding(state.error, old.sums.power, sums.power)
        # The last square may have overflowed, but the covariance has used only the one before.
        doubt = jnp.where(lost[:, None], state.error[None], error[None])
        doubt = unit * jnp.where(reads, doubt, 0).max(1)
        # A figure must be accurate, but growth need only be real.
        allowed = jnp.where(((found == SETTLED) | (found == UNSETTLED)) & ~wide, tolerance, 1)
        allowed = allowed.astype(dtype)
        clear = lost | (16 * eps * bulk <= allowed[:, None] * size).all(1)
        # Wide figures that have settled need no estimate, as the other pass will check them.
        sound = (wide & (found == SETTLED)) | ((doubt <= allowed) & (clear | wide))
        found = jnp.where(sound | (wide & (found == RUNNING)), found, SPOILT)

        running = old.verdicts == RUNNING
        figures = jnp.where((running & sound)[:, None, None], figures, old.figures)
        outcome = Outcome(figures, jnp.where(running, found, old.verdicts), sums, doublings, wide)
        return _State(outcome, wide_sums, error, parts, jnp.maximum(state.peak, size), rise, streak)

    sums = Sums(F, tame(G @ G.T), join(root, start, drift))
    zero = jnp.zeros((blocks, block), dtype)
    first = _State(
        blank._replace(sums=sums),
        when(wide, wide_start, Sums(*map(widen, sums))),
        jnp.zeros(height, dtype),
        jnp.zeros((blocks, block, 3), dtype),
        zero,
        zero,
        zero.astype(int),
    )
    return jax.lax.while_loop(
        lambda s: (s.outcome.verdicts == RUNNING).any(), advance, first
    ).outcome


def search(system: System, refine: bool, rough: bool) -> Outcome:
    """The verdicts, after as many passes as they need, or without `refine` after the first."""

    def again(state: tuple[Array, Outcome]) -> tuple[Array, Outcome]:
        kind, other = state
        # Under `vmap`, a member that has finished goes along, and must ask for no work.
        wanted = unfinished(state)
        idle = jnp.where(wanted, blank.verdicts, UNSETTLED)
        own = _follow(system, jnp.where(wanted, kind, PLAIN), blank._replace(verdicts=idle), rough)
        size, moved = mean_squares(own.figures), mean_squares(other.figures)
        # An output that cancels to nothing cannot do so once the entries have moved.
        allowed = MOST_SENSITIVITY * size + jnp.where(size <= eps**3, (64 * eps) ** 2, 0)
        near = (jnp.abs(moved - size) <= allowed).all(1)
        agreed = (own.verdicts == other.verdicts) & (near | (own.verdicts == DIVERGED))
        disputed = (kind == WIDE) & ~agreed
        # A system that one rounding would make stable is not said to diverge.
        taken = disputed & (own.verdicts == DIVERGED) & (other.verdicts != DIVERGED)
        return kind + 1, own._replace(
            figures=jnp.where(taken[:, None, None], other.figures, own.figures),
            verdicts=jnp.where(disputed, UNSETTLED, own.verdicts),
        )

    def unfinished(state: tuple[Array, Outcome]) -> Array:
        kind, outcome = state
        return jnp.where(kind == MOVED, (outcome.verdicts == SPOILT).any(), kind <= WIDE)

    F, (blocks, block, _) = system.F, system.H.shape
    eps = float(jnp.finfo(F.dtype).eps)
    blank = Outcome(
        jnp.full((blocks, block, block + 1), jnp.nan, F.dtype),
        jnp.full(blocks, RUNNING, int),
        Sums(F, F, join(system.root, system.start, system.drift)),
        jnp.zeros((), int),
        jnp.zeros((), bool),
    )
    if not refine:
        return _follow(system, np.int32(PLAIN), blank, rough)
    return jax.lax.while_loop(unfinished, again, (jnp.array(PLAIN, int), blank))[1]

"""One step of a filter with fixed gains under random gaps and loss, as matrices."""

import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jdkf.core import checks
from jdkf.core.gates import Gate, Gates, Signals
from jdkf.engine.errors import ErrorSystem
from jdkf.engine.planned import Map, fold_maps
from jdkf.linalg import affine, gated


class GatedStep(NamedTuple):
    """The mean system of a step, and the noise that its gates add.

    Attributes:
        to_signals: What each stage's gates pass, gate by gate.
        stages: These act on the filter's own means, which are the first rows of the carry.
        to_reports: How each stage's noise reaches the errors.
    """

    to_carry: Map
    to_errors: Map
    to_signals: list[Map]
    stages: list[gated.Stage]
    to_reports: list[gated.Effect]

    @property
    def loop(self) -> Array:
        """The mean map from the filter's means to its next means."""
        height = len(self.stages[0].effect)
        return self.to_carry.carried[:height, :height]

    def added(
        self, cov: Array, moments: list[Array] | None, state: int
    ) -> tuple[list[Array], Array]:
        """The gates' noises, and all that gates have added to each node's error covariance."""
        noises = gated.noises(self.stages, cov, moments)
        H = self.to_errors.carried[:, : len(cov)]
        earlier = gated.diagonal_blocks(H @ cov, H, state)
        return noises, earlier + gated.spread_blocks(self.to_reports, noises, state)


def _chances(system: ErrorSystem, step: Array | int) -> list[Array | None]:
    """The probability that each entry and each link passes, or `None` where it is certain."""
    network, dtype = checks.network_of(system.filter), system.model.dtype
    failing = system.conditions.missing, None if network is None else network.loss
    return [
        None if fail is None else jnp.where(True if on is None else on, 1 - fail.astype(dtype), 0)
        for fail, on in zip(failing, system.conditions.at(system.model, step), strict=True)
    ]


def _tapped(
    system: ErrorSystem, step: Array | int, carry: Any, normals: Array
) -> tuple[Any, Array, list[tuple[Array, Array]]]:
    """Advance with each random gate at its mean, plus any rows of `normals` past the step's own.

    It also returns each stage's signals, as `(count, size, columns)`, and their chances.
    """
    taps: list[tuple[Array, Array]] = []

    def tap(chances: Array) -> Gate:
        def gate(signals: Signals) -> Signals:
            first = system.noise_size + sum(affine.height(earlier) for earlier, _ in taps)
            taps.append((signals.swapaxes(0, 1), chances))
            mean = chances[None, :, None] * signals
            if len(normals) == system.noise_size:
                return mean
            return mean + affine.unpack(normals[first:], taps[-1][0]).swapaxes(0, 1)

        return gate

    pairs = zip(system.plan(None, step)[1], _chances(system, step), strict=True)
    gates = Gates(*(known if chances is None else tap(chances) for known, chances in pairs))
    return *system.advance(step, gates, carry, normals[: system.noise_size]), taps


def signal_shapes(system: ErrorSystem) -> list[tuple[int, int]]:
    """The number of gates and the size of their signals, for each stage that is random."""
    normals = jax.ShapeDtypeStruct((system.noise_size, 1), system.model.dtype)
    taps = jax.eval_shape(lambda *x: _tapped(system, 0, *x)[2], system.carry_like(), normals)
    return [signals.shape[:2] for signals, _ in taps]


def fold_gated(system: ErrorSystem, step: Array | int) -> GatedStep:
    shapes, means = signal_shapes(system), affine.height(system.carry_like()[0])
    ends = list(itertools.accumulate((a * b for a, b in shapes), initial=system.noise_size))
    variances: list[Array] = []

    def move(carry: Any, normals: Array) -> list[Array]:
        carry, errors, taps = _tapped(system, step, carry, normals)
        variances.extend(chances * (1 - chances) for _, chances in taps)
        return [affine.pack(x) for x in (carry, errors, *(signals for signals, _ in taps))]

    def effects(matrices: Map) -> list[Array]:
        pieces = jnp.split(matrices.fresh, ends[:-1], axis=1)[1:]
        return [x.reshape(len(x), *shape) for x, shape in zip(pieces, shapes, strict=True)]

    maps = fold_maps(system, move, ends[-1])
    stages = [
        gated.Stage(
            signals.carried[:, :means].reshape(*shapes[index], means),
            tuple(effects(signals)[:index]),
            variances[index],
            effects(maps[0])[index][:means],
        )
        for index, signals in enumerate(maps[2:])
    ]
    to_carry, to_errors, *to_signals = (m._replace(fresh=m.fresh[:, : ends[0]]) for m in maps)
    return GatedStep(to_carry, to_errors, to_signals, stages, effects(maps[1]))

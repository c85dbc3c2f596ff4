"""Deriving a filter's two halves from what one node does."""

from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jdkf import _inputs
from jdkf.core import mixing
from jdkf.core.base import AbstractFilter
from jdkf.core.halves import Covariances, Links, Observed, Reports
from jdkf.core.manner import Manner
from jdkf.core.node import KEY_NUMBERS
from jdkf.core.program import (
    AbstractProgram,
    Outline,
    Played,
    Usage,
    outline_of,
    play_all,
    start_all,
)
from jdkf.core.tracks import AbstractTracks, Arrivals, OwnResults
from jdkf.model import Model
from jdkf.network import Network


class AbstractNodeFilter(AbstractProgram, AbstractTracks, AbstractFilter):
    """A filter written as what one node does. Give it a field `network`, and define `advance`.

    Everything else follows: every evaluator, gaps, lossy links, both latencies, `bandwidth` and
    `deploy`. At latency 1 a node reports `update(predict(estimate), y)`, and the recursion is
    unchanged. A program that is affine in the data also has exact errors. Any other is followed run
    by run. Fields that are annotated `int`, `bool` or `str` are static.

    Examples:
        >>> import jdkf
        >>> class Averaging(jdkf.AbstractNodeFilter):
        ...     network: jdkf.Network
        ...     def advance(self, node, estimate, y):
        ...         mine = node.update(node.predict(estimate), y)
        ...         return jdkf.Estimate(node.average(mine.mean), mine.cov)
        >>> model = jdkf.Model(A=1, Q=0, C=[1, None], R=1, x0=0, P0=1)
        >>> jdkf.run(Averaging(jdkf.Network.path(2)), model, [[2]]).mean.round(4).tolist()
        [[[0.5], [0.5]]]
    """

    network: eqx.AbstractVar[Network]

    supports_loss: ClassVar[bool] = True
    is_vouched_for: ClassVar[bool] = True
    exchanges_late: ClassVar[bool] = False

    # Of an affine program, the leaves of the state that hold no data are the plan's memory, and the
    # others are the means. Any other program keeps everything in the means, with what it reported.

    def init_plan(self, model: Model) -> Any:
        outline = outline_of(self, model)
        if outline.nonlinear:
            return None
        sent = jnp.zeros(model.num_nodes, model.dtype) if outline.counts_sent else None
        return _split(outline, start_all(self, model, jnp.zeros_like(model.x0)))[0], sent

    def init_means(self, model: Model, x0: Array) -> Any:
        outline = outline_of(self, model)

        def one(x0: Array) -> Any:
            means = _split(outline, start_all(self, model, x0))[1]
            if not outline.nonlinear:
                return means
            blank = jnp.zeros(model.measurement_size, model.dtype)
            gains: Any = [], jnp.ones(len(blank), bool), None
            like = jax.eval_shape(lambda: self._play(model, gains, means, x0, blank, None)[2:4])
            return means, jax.tree.map(jnp.zeros_like, like)

        return jax.vmap(one, in_axes=-1, out_axes=-1)(x0)

    def plan(
        self, model: Model, memory: Any, observed: Observed, links: Links
    ) -> tuple[Any, Any, Covariances]:
        outline = outline_of(self, model)
        if outline.nonlinear:
            return None, ([], observed, links), None
        gains = memory[0], observed, links
        played = self._play(model, gains, *self._zeros(model), None)
        return (_split(outline, played.state)[0], played.sent), gains, played.cov

    def apply(
        self, model: Model, gains: Any, means: Any, b: Array, y: Array, noise: Array
    ) -> tuple[Any, Reports]:
        outline, places = outline_of(self, model), []

        def move(means: Any, b: Array, y: Array, noise: Array | None = None) -> tuple[Any, Any]:
            played = self._play(model, gains, means, b, y, noise)
            means, mean = _split(outline, played.state)[1], played.reports
            places.append(mean is means)
            return (means, played[2:4]) if outline.nonlinear else means, mean

        if outline.nonlinear:
            return jax.vmap(move, -1, -1)(means[0], b, y, noise if len(noise) else None)

        def affine(*data: Any) -> Any:
            # At zero data the covariances are worked out once, whatever the runs.
            return jax.tree.map(jnp.add, *jax.jvp(move, self._zeros(model), data))

        means, reports = jax.vmap(affine, -1, -1)(means, b, y)
        return means, means if places[0] else reports

    def start_tracks(self, model: Any, x0: Array) -> Any:
        return jax.vmap(lambda x0: start_all(self, model, x0), -1, -1)(x0)

    def track(self, model: Any, manner: Manner, state: Any, arrivals: Arrivals) -> Any:
        def one(state: Any, arrivals: Arrivals) -> Any:
            y, noise = (
                _as_read(model, *arrivals[:2]),
                arrivals.noise if len(arrivals.noise) else None,
            )
            played = play_all(self, model, state, arrivals.links, model.b, y, noise, manner)
            return played.state, played.reports, OwnResults(*played[2:5])

        return jax.vmap(one, -1, -1)(state, arrivals)

    def noise_size(self, model: Model) -> int:
        return KEY_NUMBERS * outline_of(self, model).usage.uses_key

    def messages(self, model: Model) -> dict[tuple[int, int], float]:
        """The most that each link carries. `monte_carlo` gives the mean of what is really sent."""
        usage = self._usage(model)
        return mixing.per_link(self.network.graph, usage.numbers) if usage.rounds else {}

    def declared_rounds(self, model: Model) -> float:
        return max(self._usage(model).rounds, 1)

    def known_nonlinearity(self, model: Model) -> str | None:
        return outline_of(self, model).nonlinear

    def keeps_runs_apart(self, model: Model) -> bool:
        outline = outline_of(self, model)
        return bool(outline.nonlinear) or outline.counts_sent

    def per_run_results(self, model: Model, memory: Any, means: Any) -> OwnResults:
        return OwnResults(*means[1] if self.known_nonlinearity(model) else (None, memory[1]))

    def failure_hint(self, model: Model) -> str:
        return (
            "A node program gives NaN if it computes with the NaN entries of y, takes the "
            "information of a sensor without noise, inverts a singular matrix, has a negative "
            "variance, or diverges."
        )

    def _usage(self, model: Model) -> Usage:
        """It is the same on any graph, and a shared plan has traced `as_data` already."""
        return outline_of(self if _inputs.in_trace(self) else self.as_data(), model).usage

    def _zeros(self, model: Model) -> tuple[Any, Array, Array]:
        """Means, `b` and `y` of one run, all zero."""
        state = jax.eval_shape(lambda: start_all(self, model, model.x0))
        means = jax.tree.map(jnp.zeros_like, _split(outline_of(self, model), state)[1])
        return means, jnp.zeros_like(model.x0), jnp.zeros_like(model.d)

    def _play(self, model: Model, gains: Any, means: Any, b: Array, y: Array, noise: Any) -> Played:
        outline, (fixed, observed, links) = outline_of(self, model), gains
        kinds = iter(fixed), iter(jax.tree.leaves(means))
        state = outline.layout.unflatten(next(kinds[data]) for data in outline.holds_data)
        return play_all(self, model, state, links, b, _as_read(model, y, observed), noise, Manner())


def _as_read(model: Model, y: Array, observed: Array) -> Array:
    """Each node's measurement as its sensor gave it, with the offset and with NaN for a gap."""
    return jnp.where(model.rows.split(observed), model.rows.split(y + model.d), jnp.nan)


def _split(outline: Outline, state: Any) -> tuple[list[Array], Any]:
    """The leaves that hold no data, and those that do. A single one of those is bare."""
    pairs = list(zip(jax.tree.leaves(state), outline.holds_data, strict=True))
    means = [leaf for leaf, data in pairs if data]
    return [leaf for leaf, data in pairs if not data], means[0] if len(means) == 1 else means

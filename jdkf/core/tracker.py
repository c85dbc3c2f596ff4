"""The two halves of a filter that is relinearised or gated, and so has no gains to plan."""

from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jdkf._compile import compiled
from jdkf.core import checks, tracks
from jdkf.core.halves import AbstractHalves, Covariances, Links, Observed, Reports
from jdkf.core.manner import Manner
from jdkf.core.per_run import PerRun
from jdkf.core.tracks import AbstractTracks, Arrivals, OwnResults
from jdkf.linalg import psd, small
from jdkf.network import Network


class AbstractTracker(AbstractHalves):
    """Runs the tracks of `filter`, in the manner that `unwrapped` gives. All else is that filter's.

    The means hold the tracks' state, and their last results.
    """

    filter: eqx.AbstractVar[Any]

    unbiased: ClassVar[bool | None] = False
    is_vouched_for: ClassVar[bool] = True
    plans_many_runs: ClassVar[bool] = True

    @property
    def network(self) -> Network | None:
        """The network of the filter inside."""
        return checks.network_of(self.filter)

    @property
    def supports_loss(self) -> bool:  # type: ignore[override]
        return self.filter.supports_loss

    @property
    def exchanges_late(self) -> bool:  # type: ignore[override]
        return self.filter.exchanges_late

    def init_means(self, model: Any, x0: Array) -> Any:
        runs, meas = x0.shape[-1], model.measurement_size
        state = _tracks_of(self.unwrapped()[0]).start_tracks(model, x0)
        y, noise = (jnp.zeros((rows, runs), x0.dtype) for rows in (meas, self.noise_size(model)))
        arrivals = Arrivals(y, jnp.ones((meas, runs), bool), None, noise)
        like = jax.eval_shape(lambda: _track(*self.unwrapped(), model, state, arrivals)[2])
        return state, jax.tree.map(jnp.zeros_like, like)

    def plan(
        self, model: Any, memory: Any, observed: Observed, links: Links
    ) -> tuple[Any, Any, Covariances]:
        return None, (observed, links), None

    def apply(
        self, model: Any, gains: Any, means: Any, b: Array, y: Array, noise: Array
    ) -> tuple[Any, Reports]:
        def spread(mask: Array) -> Array:
            return jnp.broadcast_to(small.lift(mask, 2), (len(mask), y.shape[-1]))

        observed, links = jax.tree.map(spread, gains)
        arrivals = Arrivals(y, observed, links, noise)
        state, reports, own = _track(*self.unwrapped(), model, means[0], arrivals)
        return (state, own), reports

    def per_run_results(self, model: Any, memory: Any, means: Any) -> OwnResults:
        return means[1]

    def keeps_runs_apart(self, model: Any) -> bool:
        return True

    def known_nonlinearity(self, model: Any) -> str | None:
        return type(self).__name__

    def noise_size(self, model: Any) -> int:
        return self.filter.noise_size(model)

    def messages(self, model: Any) -> dict[tuple[int, int], float]:
        return self.filter.messages(model)

    def check(self, model: Any) -> None:
        self.filter.check(model)

    def declared_rounds(self, model: Any) -> float:
        return self.filter.declared_rounds(model)

    def failure_hint(self, model: Any) -> str:
        return self.filter.failure_hint(model)

    def free_parameters(self, model: Any, cov: Array) -> tuple[Any, Callable[[Any], Any]]:
        point, build = self.filter.free_parameters(model, cov)
        return point, lambda point: eqx.tree_at(lambda f: f.filter, self, build(point))


class Extended(AbstractTracker):
    """What a plain filter becomes on a model that is not linear."""

    filter: Any

    def unwrapped(self) -> tuple[Any, Manner]:
        return self.filter.unwrapped()


def halves_for(filter_: Any, model: Any) -> Any:
    """What runs an admitted filter on this model."""
    return filter_ if model.is_linear or isinstance(filter_, AbstractTracker) else Extended(filter_)


@compiled
def _track(filter_: Any, manner: Manner, model: Any, state: Any, arrivals: Arrivals) -> Any:
    return _tracks_of(filter_).track(model, manner.on(model), state, arrivals)


def _tracks_of(filter_: Any) -> AbstractTracks:
    return filter_ if isinstance(filter_, AbstractTracks) else _Screened(filter_)


class _Screened(AbstractTracks):
    """Any filter of a linear model, behind a gate that predicts from each node's last report."""

    filter: Any

    def start_tracks(self, model: Any, x0: Array) -> Any:
        each = PerRun(self.filter, x0.shape[-1])
        last = tracks.priors(model, x0, model.num_nodes)
        return each.init_plan(model), each.init_means(model, x0), last

    def track(self, model: Any, manner: Manner, state: Any, arrivals: Arrivals) -> Any:
        (memory, means, last), (y, _, links, noise) = state, arrivals
        each, (line, root) = PerRun(self.filter, y.shape[-1]), manner.predict(model, *last)
        reading, verdicts = manner.read(model, line.value, root, *arrivals.at_nodes(model))
        observed = model.rows.join(reading.usable.swapaxes(0, 1))
        memory, gains, cov = each.plan(model, memory, observed, links)
        if verdicts is not None:
            checks.require_covariance(self.filter, cov)
        b = jnp.broadcast_to(model.b[:, None], (model.state_size, y.shape[-1]))
        means, reports = each.apply(model, gains, means, b, jnp.where(observed, y, 0), noise)
        if cov is not None:
            now = reports.swapaxes(0, 1), psd.root(jnp.moveaxis(cov, 0, 2))
            last = jax.tree.map(lambda new, old: jnp.broadcast_to(new, old.shape), now, last)
        return (memory, means, last), reports, OwnResults(cov, None, verdicts)

"""The two halves of any filter when every run has gains of its own."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from jdkf.core.halves import AbstractHalves, Covariances, Links, Observed, Reports
from jdkf.core.tracks import OwnResults
from jdkf.model import Model


class PerRun(AbstractHalves):
    """Wraps a filter so that `observed`, `links`, the memory and the covariances end in runs."""

    inner: AbstractHalves
    runs: int

    def init_plan(self, model: Model) -> Any:
        def spread(leaf: Array) -> Array:
            shape = leaf.shape[:-1] if self.inner.plans_many_runs else leaf.shape
            return jnp.broadcast_to(leaf.reshape(*shape, 1), (*shape, self.runs))

        return jax.tree.map(lambda leaf: spread(jnp.asarray(leaf)), self.inner.init_plan(model))

    def init_means(self, model: Model, x0: Array) -> Any:
        return self.inner.init_means(model, x0)

    def noise_size(self, model: Model) -> int:
        return self.inner.noise_size(model)

    def plan(
        self, model: Model, memory: Any, observed: Observed, links: Links
    ) -> tuple[Any, Any, Covariances]:
        def plan(*arguments: Any) -> Any:
            return self.inner.plan(model, *arguments)

        many = plan if self.inner.plans_many_runs else jax.vmap(plan, in_axes=-1, out_axes=-1)
        return many(memory, self._spread(observed), None if links is None else self._spread(links))

    def apply(
        self, model: Model, gains: Any, means: Any, b: Array, y: Array, noise: Array
    ) -> tuple[Any, Reports]:
        if self.inner.plans_many_runs:
            return self.inner.apply(model, gains, means, b, y, noise)

        def one(gains: Any, columns: Any) -> Any:
            result = self.inner.apply(model, gains, *jax.tree.map(lambda x: x[..., None], columns))
            return jax.tree.map(lambda x: x[..., 0], result)

        return jax.vmap(one, in_axes=-1, out_axes=-1)(gains, (means, b, y, noise))

    def per_run_results(self, model: Model, memory: Any, means: Any) -> OwnResults:
        return self.inner.per_run_results(model, memory, means)

    def _spread(self, mask: Bool[Array, "rows *runs"]) -> Bool[Array, "rows runs"]:
        return jnp.broadcast_to(mask if mask.ndim == 2 else mask[:, None], (len(mask), self.runs))

"""The Kalman filter that sees every measurement at once."""

from typing import Any, ClassVar, final

from jaxtyping import Array

from jdkf.core import conditioning
from jdkf.core.base import AbstractFilter
from jdkf.core.halves import Covariances, Links, Observed, Reports
from jdkf.core.manner import Manner
from jdkf.core.tracks import AbstractTracks, Arrivals, OwnResults, priors
from jdkf.linalg import psd, small
from jdkf.model import Model


@final
class CentralFilter(AbstractTracks, AbstractFilter):
    """The Kalman filter on all measurements, with the full `R` and no delay.

    No distributed filter does better. Its results keep a node axis of length one.

    Examples:
        >>> import jdkf
        >>> model = jdkf.Model(A=1, Q=0, C=[1, 1], R=[2, 2], x0=0, P0=1)
        >>> jdkf.run(jdkf.CentralFilter(), model, [[1, 3]]).mean.round(4).tolist()
        [[[1.0]]]
    """

    unbiased: ClassVar[bool | None] = True
    is_vouched_for: ClassVar[bool] = True
    plans_many_runs: ClassVar[bool] = True

    def init_plan(self, model: Model) -> Array:
        return psd.root(model.P0)[..., None]

    def init_means(self, model: Model, x0: Array) -> Array:
        return x0[None]

    def plan(
        self, model: Model, memory: Array, observed: Observed, links: Links
    ) -> tuple[Any, Any, Covariances]:
        root = memory.reshape(memory.shape[:2] + observed.shape[1:])
        root, _, gain = conditioning.condition(model, root, observed)
        return root.reshape(memory.shape), gain, small.gram(root)[None]

    def apply(
        self, model: Model, gains: Array, means: Array, b: Array, y: Array, noise: Array
    ) -> tuple[Any, Reports]:
        predicted = model.A @ means[0] + b
        means = (predicted + small.times(gains, y - model.C.stacked @ predicted))[None]
        return means, means

    def start_tracks(self, model: Any, x0: Array) -> Any:
        return x0, priors(model, x0, 1)[1][:, :, 0]

    def track(self, model: Any, manner: Manner, state: Any, arrivals: Arrivals) -> Any:
        step = conditioning.condition_tracks(model, manner, state[0], state[1], arrivals)
        mean, root = step.mean, step.update.root
        return (mean, root), mean[None], OwnResults(small.gram(root)[None], None, step.verdicts)

    def why_not_deployable(self) -> str:
        return "it needs every measurement at one sink. There, use its own init and step"

    def messages(self, model: Model) -> dict[tuple[int, int], float]:
        return {(node, model.num_nodes): size for node, size in enumerate(model.sizes)}

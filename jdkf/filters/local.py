"""Every node for itself."""

from typing import Any, ClassVar, final

from jaxtyping import Array

from jdkf.core import nodewise
from jdkf.core.nodewise import AbstractNodewiseFilter, Means, NodeObserved, Roots
from jdkf.linalg import kalman, psd
from jdkf.model import Model


@final
class LocalFilter(AbstractNodewiseFilter):
    """A Kalman filter at each node, on its own measurements alone. It sends nothing.

    Examples:
        >>> import jdkf
        >>> model = jdkf.Model(A=1, Q=0, C=[1, 1], R=[1, 3], x0=0, P0=1)
        >>> jdkf.run(jdkf.LocalFilter(), model, [[2, 2]]).mean.round(4).tolist()
        [[[1.0], [0.5]]]
    """

    _plans_many: ClassVar[bool] = True

    def init_plan(self, model: Model) -> Roots:
        return nodewise.prior_roots(model)

    def messages(self, model: Model) -> dict[tuple[int, int], float]:
        return {}

    def _plan_local(self, model: Model, memory: Roots, observed: NodeObserved) -> tuple[Any, Array]:
        predicted = kalman.predict(memory, model.A, model.Q)
        update, sensors = nodewise.local_update(model, predicted, observed)
        return update.root, kalman.measurement_gain(update.gain, sensors)

    def _plan_exchange(self, model: Model, memory: Roots, links: Array | None) -> tuple[Any, Any]:
        return memory, None

    def _apply_exchange(self, gains: Any, means: Means) -> Means:
        return means

    def _report(self, memory: Roots) -> tuple[Roots, Roots]:
        root = psd.compress(memory)
        return root, root

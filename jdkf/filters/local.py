"""Every node for itself."""

from typing import Any, ClassVar, final

import jax.numpy as jnp
from jaxtyping import Array

from jdkf.core import nodewise
from jdkf.core.node import Node
from jdkf.core.nodewise import AbstractNodewiseTracks, Means, NodeObserved, Roots
from jdkf.core.program import AbstractProgram
from jdkf.estimate import Estimate, unchecked_estimate
from jdkf.linalg import kalman, psd, small
from jdkf.model import Model


@final
class LocalFilter(AbstractProgram, AbstractNodewiseTracks):
    """A Kalman filter at each node, on its own measurements alone. It sends nothing.

    Examples:
        >>> import jdkf
        >>> model = jdkf.Model(A=1, Q=0, C=[1, 1], R=[1, 3], x0=0, P0=1)
        >>> jdkf.run(jdkf.LocalFilter(), model, [[2, 2]]).mean.round(4).tolist()
        [[[1.0], [0.5]]]
    """

    plans_many_runs: ClassVar[bool] = True

    def init_plan(self, model: Model) -> Roots:
        return nodewise.prior_roots(model)

    def messages(self, model: Model) -> dict[tuple[int, int], float]:
        return {}

    def init_state(self, node: Node, prior: Estimate) -> Any:
        return prior.mean, psd.root(jnp.asarray(prior.cov))[..., None]

    def report(self, node: Node, state: Any) -> Estimate:
        return unchecked_estimate(state[0], small.gram(state[1])[..., 0])

    def advance(self, node: Node, state: Any, y: Array) -> Any:
        share, (mean, root) = node.share, state
        sensors = kalman.decorrelate(*share.sensors(y))
        update = kalman.update(kalman.predict(root, share.A, share.Q), sensors)
        gain = kalman.measurement_gain(update.gain, sensors)
        return share.corrected(share.predicted(mean), gain, y), psd.compress(update.root)

    def plan_local(self, model: Model, memory: Roots, observed: NodeObserved) -> tuple[Any, Array]:
        predicted = kalman.predict(memory, model.A, model.Q)
        update, sensors = nodewise.local_update(model, predicted, observed)
        return update.root, kalman.measurement_gain(update.gain, sensors)

    def plan_exchange(self, model: Model, memory: Roots, links: Array | None) -> tuple[Any, Any]:
        return memory, None

    def apply_exchange(self, gains: Any, means: Means) -> Means:
        return means

    def close_step(self, memory: Roots) -> tuple[Roots, Roots]:
        root = psd.compress(memory)
        return root, root

"""The greedy best linear unbiased combination of neighbours' estimates."""

from typing import Any, final

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jdkf._compile import require_fits
from jdkf.core import checks, mixing, nodewise
from jdkf.core.nodewise import AbstractNodewiseFilter, Means, NodeObserved, Roots
from jdkf.linalg import blue, kalman, psd, small
from jdkf.model import Model
from jdkf.network import Network

# The errors of all nodes over the same independent sources: a root of their joint covariance.
Joint = Float[Array, "nodes state sources"]


@final
class BlueFilter(AbstractNodewiseFilter):
    """A local update, then the best linear unbiased combination of the neighbours' estimates.

    It tracks the joint error covariance of all nodes, so its reported covariances are exact. At
    latency 1 it is the distributed BLUE of Rego, "Steady State Distributed Kalman Filter". With
    gaps its gains depend on every node's gaps, which no real node knows: deploy
    `WeightedFilter.from_blue` instead.

    Args:
        network: The links, which must not lose messages.

    Examples:
        >>> import jdkf
        >>> model = jdkf.Model(A=1, Q=0, C=[1, None], R=1, x0=0, P0=1)
        >>> jdkf.run(jdkf.BlueFilter(jdkf.Network.path(2)), model, [[2]]).mean.round(4).tolist()
        [[[1.0], [1.0]]]
    """

    network: Network

    def __init__(self, network: Network) -> None:
        self.network = checks.as_network(network)

    def check(self, model: Model) -> None:
        rows = model.num_nodes * model.state_size
        shape = (
            rows * max(int(self.network.graph.degrees.max()), 1),
            rows + model.measurement_size,
        )
        cure = "Use ConsensusFilter, or WeightedFilter.from_consensus, on a network this large."
        require_fits("The joint covariance of BlueFilter", shape, model.dtype, cure)

    def init_plan(self, model: Model) -> Joint:
        nodes, size = model.num_nodes, model.state_size
        root = jnp.pad(psd.root(model.P0), ((0, 0), (0, (nodes - 1) * size)))
        return jnp.broadcast_to(root, (nodes, *root.shape))

    def why_not_deployable(self) -> str:
        return (
            "its gains depend on the joint covariance and the gaps of all nodes. Deploy its "
            "limit, WeightedFilter.from_blue"
        )

    def messages(self, model: Model) -> dict[tuple[int, int], float]:
        return mixing.per_link(self.network.graph, model.state_size)

    def plan_local(self, model: Model, memory: Joint, observed: NodeObserved) -> tuple[Any, Array]:
        process = psd.root(model.Q)
        process = jnp.broadcast_to(process, (len(memory), *process.shape))
        predicted = jnp.concatenate([small.saturate(model.A @ memory), process], axis=-1)
        own = jnp.moveaxis(predicted, 0, -1)[..., None]
        update, sensors = nodewise.local_update(model, own, observed)
        gain = kalman.measurement_gain(update.gain, sensors)
        keep, K = (jnp.moveaxis(matrices[..., 0], -1, 0) for matrices in (update.keep, gain))
        sensor_noise = model.rows.split(psd.root(model.dense_R))
        joint = jnp.concatenate([keep @ predicted, K @ sensor_noise], axis=-1)
        return psd.compress(joint.reshape(-1, joint.shape[-1])).reshape(memory.shape), gain

    def plan_exchange(self, model: Model, memory: Joint, links: Array | None) -> tuple[Any, Any]:
        graph = self.network.graph
        nodes, size, sources = memory.shape
        neighbours = graph.incoming[1].T
        rows = neighbours.shape[1] * size
        contrasts = (memory[neighbours] - memory[:, None]).reshape(nodes, rows, sources)
        variances = (memory**2).sum(-1)
        spread = (variances[neighbours] + variances[:, None]).reshape(nodes, rows)
        weights = -jax.vmap(blue.regress)(memory, contrasts, blue.resolution(model.dtype) * spread)
        per_link = weights.reshape(nodes, size, -1 if rows else 0, size)
        per_link = per_link[graph.receivers, :, graph.slots]
        return memory + weights @ contrasts, jnp.moveaxis(per_link, 0, -1)[..., None]

    def apply_exchange(self, gains: Any, means: Means) -> Means:
        """`z_i + sum_j W_ij (z_j - z_i)`, in which the weights sum to `I` whatever they are."""
        graph = self.network.graph
        differences = mixing.take(means, graph.senders) - mixing.take(means, graph.receivers)
        return means + mixing.collect(graph, small.matvec(gains, differences))

    def close_step(self, memory: Joint) -> tuple[Joint, Roots]:
        return memory, jnp.moveaxis(memory, 0, -1)[..., None]

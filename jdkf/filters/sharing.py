"""The optimal filter when nodes forward measurements instead of estimates."""

import functools
import math
from typing import Any, ClassVar, NamedTuple, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jdkf._compile import require_fits
from jdkf._inputs import as_index
from jdkf.core import checks, conditioning, mixing
from jdkf.core.base import AbstractFilter
from jdkf.core.halves import Covariances, Links, Observed, Reports
from jdkf.linalg import psd, small
from jdkf.model import Model
from jdkf.network import Network
from jdkf.network.graph import Graph

TOO_LARGE = "Use ConsensusFilter, IntersectionFilter or WeightedFilter on a network this large."


class Pipeline(NamedTuple):
    """The refiltering of all nodes, as stages that each advance once per step.

    The report due `lag` steps from now will take this step's measurements from the nodes whose
    delay is at most `lag`. So it can take them today, in a stage that continues yesterday's stage
    for `lag + 1`. Nothing is buffered, and nodes share the stages that they have in common.

    Attributes:
        parents: The stage that each stage continues. One that waits for nothing is its own.
        sources: The nodes whose measurements each stage takes, `(nodes, stages)`.
        reports: The stage with `lag = 0` of each node.
    """

    parents: np.ndarray
    sources: np.ndarray
    reports: np.ndarray


def delays(graph: Graph, rounds: float, latency: int) -> np.ndarray:
    """Entry `[j, i]`: the steps after which node `j`'s measurement reaches node `i`'s report."""
    reachable = np.isfinite(graph.hops)
    exchanges = np.maximum(np.ceil(np.where(reachable, graph.hops, 0) / rounds), 1)
    steps = np.where(reachable, exchanges - 1 + latency, math.inf)
    np.fill_diagonal(steps, 0)
    return steps


@functools.lru_cache(maxsize=16)
def pipeline(graph: Graph, rounds: float, latency: int) -> Pipeline:
    table = delays(graph, rounds, latency)
    depths = np.where(np.isfinite(table), table, 0).max(0).astype(int)
    most = (int((depths + 1).sum()), graph.num_nodes)
    require_fits("MeasurementSharingFilter", most, np.float32, TOO_LARGE)
    stages: dict[tuple[int | None, bytes], int] = {}
    reports: list[Any] = []
    for node, depth in enumerate(depths):
        stage = None
        for lag in range(depth, -1, -1):
            stage = stages.setdefault((stage, (table[:, node] <= lag).tobytes()), len(stages))
        reports.append(stage)
    parents = [index if parent is None else parent for (parent, _), index in stages.items()]
    sources = [np.frombuffer(mask, bool) for _, mask in stages]
    # With the reporting stages first, the reports are usually a slice, which costs no copy.
    order = np.array(list(dict.fromkeys([*reports, *range(len(stages))])))
    place = as_index(np.argsort(order))
    return Pipeline(place[np.array(parents)[order]], np.stack(sources, 1)[:, order], place[reports])


@final
class MeasurementSharingFilter(AbstractFilter):
    """At each node, the exact conditional mean given every measurement that has arrived.

    Nodes forward measurements, and `y^j_k` reaches the report of node `i` after
    `ceil(hops(j, i) / rounds) - 1 + latency` steps. This is the SDKF of Greiff and Berntorp,
    "Distributed Kalman Filtering: When to Share Measurements". It attains `cramer_rao_bound`.

    Args:
        network: The links, which must not lose messages.
        rounds: The exchanges per step, or `math.inf`.

    Examples:
        >>> import jdkf
        >>> model = jdkf.Model(A=1, Q=0, C=[1, None], R=1, x0=0, P0=1)
        >>> filter_ = jdkf.MeasurementSharingFilter(jdkf.Network.path(2, latency=1))
        >>> jdkf.run(filter_, model, [[2], [2]]).mean[:, 1, 0].round(4).tolist()
        [0.0, 1.0]
    """

    network: Network
    rounds: int | float = eqx.field(static=True)

    unbiased: ClassVar[bool | None] = True
    is_vouched_for: ClassVar[bool] = True
    reports_true_cov: ClassVar[bool] = True

    def __init__(self, network: Network, rounds: float = 1) -> None:
        self.network = checks.as_network(network)
        self.rounds = checks.as_rounds(rounds)

    @property
    def _pipeline(self) -> Pipeline:
        return pipeline(self.network.graph, self.rounds, self.network.latency)

    def check(self, model: Model) -> None:
        name = type(self).__name__
        require_fits(name, (model.num_nodes, model.measurement_size), float, TOO_LARGE)
        conditioning.require_room(name, model, len(self._pipeline.parents))

    def init_plan(self, model: Model) -> Array:
        root = psd.root(model.P0)
        return jnp.broadcast_to(root[..., None], (*root.shape, len(self._pipeline.parents)))

    def init_means(self, model: Model, x0: Array) -> Array:
        return jnp.broadcast_to(x0, (len(self._pipeline.parents), *x0.shape))

    def plan(
        self, model: Model, memory: Array, observed: Observed, links: Links
    ) -> tuple[Any, Any, Covariances]:
        parents, sources, reports = self._pipeline
        taken = observed[:, None] & sources[model.rows.owner]
        root, keep, gain = conditioning.condition(model, memory[..., parents], taken)
        carried = jnp.moveaxis(small.matmul(keep, model.A), -1, 0)
        fresh = jnp.moveaxis(small.beside(keep, gain), -1, 0)
        cov = jnp.moveaxis(small.gram(root[..., reports]), -1, 0)
        return root, (carried, fresh.reshape(-1, fresh.shape[-1])), cov

    def apply(
        self, model: Model, gains: Any, means: Array, b: Array, y: Array, noise: Array
    ) -> tuple[Any, Reports]:
        parents, _, reports = self._pipeline
        carried, fresh = gains
        means = small.each(carried, means[parents])
        means += (fresh @ jnp.concatenate([b, y])).reshape(means.shape)
        in_order = (reports == np.arange(len(reports))).all()
        return means, means[: len(reports)] if in_order else means[reports]

    def why_not_deployable(self) -> str:
        return (
            "a node needs other nodes' measurements and sensor models, from across the network."
            " An optimised WeightedFilter comes near it"
        )

    def messages(self, model: Model) -> dict[tuple[int, int], float]:
        """A node forwards the newest measurement of each source, but not to where it came from."""
        graph = self.network.graph
        at_sender, at_receiver = graph.hops[:, graph.senders], graph.hops[:, graph.receivers]
        two_way = graph.hops[graph.receivers, graph.senders] == 1
        sent = np.isfinite(at_sender) & ~(two_way & (at_receiver + 1 == at_sender))
        return mixing.per_link(graph, np.array(model.sizes) @ sent)

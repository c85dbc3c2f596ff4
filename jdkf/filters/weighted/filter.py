"""The filter with fixed gains and matrix weights, which is the one to deploy."""

from collections.abc import Callable, Mapping
from typing import Any, ClassVar, final

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jdkf import _inputs
from jdkf._compile import require_fits
from jdkf.core import checks, mixing, nodewise
from jdkf.core.gates import AbstractGatedFilter, Gates
from jdkf.core.halves import Reports
from jdkf.core.node import Node
from jdkf.core.program import AbstractProgram
from jdkf.core.radio import where_arrived
from jdkf.engine import settle
from jdkf.engine.conditions import Conditions, read_missing
from jdkf.estimate import Estimate, unchecked_estimate
from jdkf.filters.blue import BlueFilter
from jdkf.filters.weighted import causes, parse, search, units
from jdkf.filters.weighted.arrays import Arrays
from jdkf.linalg import small
from jdkf.model import Model
from jdkf.model.blocks import NodeBlocks, rows_of
from jdkf.network import Network


@final
class WeightedFilter(AbstractProgram, AbstractGatedFilter):
    """Fixed gains and matrix weights. Nodes send their means and nothing else.

    `z_i = p_i + K_i (y_i - d_i - C_i p_i)` with `p_i = A x_i + b`, and then `x_i = sum_j W_ij z_j`
    over the node and its neighbours. This is the WDKF of Greiff and Berntorp, "Distributed Kalman
    Filtering: When to Share Measurements". It skips missing entries of the innovation and reports
    no covariance: `exact_error` gives its true one.

    Only the `K_i` and the neighbours' `W_ij` are stored, and `W_ii` is what they leave of `I`. So
    any update of its arrays by an optimiser keeps the filter sparse and unbiased. With short
    messages, link `j -> i` carries `M z_j`, and `W_ij` is stored as `G M`.

    Args:
        network: The links. When one fails, its weight stays with the receiver.
        gains: One `(state, rows)` matrix `K_i` per node.
        weights: The `W_ij`, which node `i` applies to `z_j`. Either `(nodes, nodes, state, state)`,
            or `(nodes, nodes)` for multiples of `I`, with each row summing to `I`. Or a dict
            from `(i, j)` to a matrix, which may leave out `W_ii` and any that is zero.

    Examples:
        >>> import jdkf
        >>> filter_ = jdkf.WeightedFilter(jdkf.Network.path(2), [0.5, 0.5], {(0, 1): 0.25})
        >>> filter_.weights[..., 0, 0].tolist()
        [[0.75, 0.25], [0.0, 1.0]]
    """

    network: Network
    stacked_gains: NodeBlocks  # Transposed, so that a node's rows are its measurements.
    _receive: Float[Array, "links state size"]
    _send: Float[Array, "links size state"] | None

    unbiased: ClassVar[bool | None] = True
    is_vouched_for: ClassVar[bool] = True

    def __init__(self, network: Network, gains: Any, weights: Any) -> None:
        self.network = checks.as_network(network)
        values = list(weights.values()) if isinstance(weights, Mapping) else weights
        dtype = _inputs.float_dtype([gains, values])
        stacked, sizes = parse.read_gains(gains, network.num_nodes)
        self.stacked_gains = NodeBlocks(jnp.asarray(stacked, dtype), sizes)
        weights = parse.read_weights(weights, network.graph, stacked.shape[1])
        self._receive, self._send = jnp.asarray(weights, dtype), None

    @classmethod
    def from_blue(
        cls,
        model: Model,
        network: Network,
        *,
        message_size: int | None = None,
        missing: Any = None,
        max_steps: int = settle.MOST_STEPS,
    ) -> "WeightedFilter":
        """A stable filter from greedy BLUE, which takes the best gains for each step in turn.

        Where `BlueFilter` settles on gains that are stable in every direction, under the network's
        loss too, it is those. Otherwise it is the best of several recursions with added noise, or
        at last `from_consensus`. If none is stable this raises a `ValueError` with the cause; under
        a trace the gains are NaN.

        Args:
            model: The model, which must be constant in time.
            network: The links.
            message_size: The numbers that a link carries per step. By default, a whole estimate.
            missing: A probability of gaps, as for `monte_carlo`, under which it must be stable.
            max_steps: The most steps of any one recursion.

        Examples:
            >>> import jdkf
            >>> model = jdkf.Model(A=1, Q=1, C=[1, None], R=2, x0=0, P0=1)
            >>> start = jdkf.WeightedFilter.from_blue(model, jdkf.Network.path(2))
            >>> print(f"{start.gains[0][0, 0]:.2f} {start.weights[1, 0, 0, 0]:.2f}")
            0.50 1.00
        """
        size = _admit(model, network, message_size, "from_blue")
        checks.admit(BlueFilter(network.replace(loss=None)), model)
        conditions = Conditions(read_missing(missing, model))
        max_steps = _inputs.as_steps(max_steps, "max_steps")
        causes.require_possible(model, network, conditions.missing, size)
        found = search.find(search.Problem(assemble, model, network, conditions, size, max_steps))
        hard = "short messages" * bool(size) or "loss and gaps" * (
            network.loss is not None or conditions.missing is not None
        )
        return _checked(model, network, found.arrays, jnp.isfinite(found.cost), "from_blue", hard)

    @classmethod
    def from_consensus(
        cls, model: Model, network: Network, *, message_size: int | None = None
    ) -> "WeightedFilter":
        """The limit of `ConsensusFilter`'s gains: a start for networks of any size.

        It needs nothing dense. It is stable while no link fails, and then runs on `network` as
        given. Without a limit this raises a `ValueError`; under a trace the gains are NaN.

        Args:
            model: The model, which must be constant in time.
            network: The links.
            message_size: The numbers that a link carries per step. By default, a whole estimate.

        Examples:
            >>> import jdkf
            >>> model = jdkf.Model(A=0.9, Q=1, C=[1] * 1000, R=[1] * 1000, x0=0, P0=1)
            >>> start = jdkf.WeightedFilter.from_consensus(model, jdkf.Network.ring(1000))
            >>> print(f"{start.gains[0][0, 0]:.3f}")
            0.597
        """
        size = _admit(model, network, message_size, "from_consensus")
        causes.require_possible(model, network, None, size)
        found = search.averaged(model, network, size, search.MOST_AVERAGING_STEPS)
        return _checked(model, network, *found, "from_consensus", "short messages" * bool(size))

    def replace(self, *, network: Network) -> "WeightedFilter":
        """The same gains and weights on the same links, with another `loss` or `latency`."""
        if checks.as_network(network).graph != self.network.graph:
            raise ValueError("network must have the filter's own nodes and edges, in their order.")
        return from_arrays(network, self.stacked_gains.sizes, self.arrays)

    @property
    def message_size(self) -> int:
        """The numbers that each link carries per step."""
        return self._receive.shape[-1]

    @property
    def arrays(self) -> Arrays:
        """All that it stores, besides its network."""
        return Arrays(self.stacked_gains.stacked, self._receive, self._send)

    @property
    def link_weights(self) -> Float[Array, "links state state"]:
        """The `W_ij` of each row of `network.links`."""
        if self._send is None:
            return self._receive
        return jnp.matmul(self._receive, self._send, precision="highest")

    @property
    def gains(self) -> tuple[Float[Array, "state rows"], ...]:
        """Each node's `K_i`."""
        return tuple(block.T for block in self.stacked_gains)

    @property
    def weights(self) -> Float[Array, "nodes nodes state state"]:
        """Every `W_ij`, indexed `[i, j]`."""
        graph, taken = self.network.graph, self.link_weights
        nodes = np.arange(graph.num_nodes)
        shape = (len(nodes), len(nodes), *taken.shape[1:])
        require_fits("weights", shape, taken.dtype, "jdkf.save writes them link by link.")
        dense = jnp.zeros(shape, taken.dtype).at[graph.receivers, graph.senders].set(taken)
        return dense.at[nodes, nodes].set(
            jnp.eye(shape[-1], dtype=taken.dtype)[None] - dense.sum(1)
        )

    def check(self, model: Model) -> None:
        state = self.stacked_gains.stacked.shape[1]
        for node, (have, need) in enumerate(
            zip(self.stacked_gains.sizes, model.sizes, strict=True)
        ):
            if (state, have) != (model.state_size, need):
                raise ValueError(
                    f"gains[{node}] has shape {(state, have)}, but the model needs "
                    f"{(model.state_size, need)}: the state's coordinates by the rows of C[{node}]."
                )

    def messages(self, model: Model) -> dict[tuple[int, int], float]:
        return mixing.per_link(self.network.graph, self.message_size)

    def apply(
        self, model: Model, gains: Gates, means: Array, b: Array, y: Array, noise: Array
    ) -> tuple[Any, Reports]:
        graph, rows = self.network.graph, model.rows
        K, G, M = jax.tree.map(lambda array: array.astype(model.dtype), self.arrays)

        def correct(means: Array) -> Array:
            predicted, innovations = nodewise.innovate(model, means, b, y)
            kept = gains.entries(rows.join(innovations.swapaxes(0, 1))[None])[0]
            return predicted + small.rowwise(rows.split(K).T, nodewise.split_rows(model, kept))

        def exchange(means: Array) -> Array:
            news = mixing.take(means, graph.senders) - mixing.take(means, graph.receivers)
            if M is not None:
                news = small.rowwise(jnp.moveaxis(M, 0, -1), news)
            taken = small.rowwise(jnp.moveaxis(G, 0, -1), gains.links(news))
            return means + mixing.collect(graph, taken)

        # At latency 1 the exchange opens the next step, so a node carries what it reports.
        first, second = (exchange, correct) if self.network.latency else (correct, exchange)
        means = second(first(means.swapaxes(0, 1))).swapaxes(0, 1)
        return means, means

    def init_state(self, node: Node, prior: Estimate) -> Estimate:
        return unchecked_estimate(prior.mean, None)

    def advance(self, node: Node, state: Estimate, y: Array) -> Estimate:
        z, radio = self.report_early(node, state, y).mean, node.radio
        _, G, M = jax.tree.map(lambda array: array.astype(z.dtype), self.arrays)
        theirs, arrived = node.exchange(z) if M is None else radio.exchange_each(M @ z)
        news = where_arrived(arrived, theirs - (z if M is None else radio.at_places(M) @ z))
        return unchecked_estimate(z + jnp.einsum("psk,pk->s", radio.at_places(G), news), None)

    def report_early(self, node: Node, state: Estimate, y: Array) -> Estimate:
        predicted, K = node.predict(state).mean, self.stacked_gains
        K = rows_of(K.sizes).split(K.stacked)[node.index].astype(predicted.dtype)
        return unchecked_estimate(predicted + node.share.innovation(predicted, y) @ K, None)

    def free_parameters(
        self, model: Model, cov: Array
    ) -> tuple[Any, Callable[[Any], "WeightedFilter"]]:
        point, restore = units.natural(model, self.arrays, cov)
        return point, lambda point: assemble(self.network, model, restore(point))

    def failure_hint(self, model: Model) -> str:
        return "Its gains make it unstable; steady_error says which nodes diverge."


def from_arrays(network: Network, sizes: tuple[int, ...], arrays: Arrays) -> WeightedFilter:
    """The filter with these arrays, unchecked. `sizes` gives each node's rows."""
    filter_ = object.__new__(WeightedFilter)
    gains = NodeBlocks(arrays.gains, sizes)
    vars(filter_).update(
        network=network, stacked_gains=gains, _receive=arrays.receive, _send=arrays.send
    )
    return filter_


def assemble(network: Network, model: Model, arrays: Arrays) -> WeightedFilter:
    return from_arrays(network, model.sizes, arrays)


def _admit(model: Model, network: Network, message_size: Any, purpose: str) -> int | None:
    checks.require_same_nodes(model, network)
    settle.require_constant(model, purpose)
    return parse.read_message_size(message_size, model.state_size)


def _checked(
    model: Model, network: Network, arrays: Arrays, stable: Array, purpose: str, hardship: str
) -> WeightedFilter:
    if _inputs.is_traced(stable):
        arrays = jax.tree.map(lambda array: jnp.where(stable, array, jnp.nan), arrays)
    elif not stable:
        raise ValueError(
            f"{purpose} found no stable gains in {model.dtype}, although every mode that does not "
            "decay is seen by a sensor that reaches each node. "
            + f"With these {hardship} there may be none. " * bool(hardship)
            + "An error that grows while news crosses many links can also exceed the precision."
            + checks.precision_cure(model)
        )
    return assemble(network, model, arrays)

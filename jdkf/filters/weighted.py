"""The filter with fixed gains and matrix weights, which is the one to deploy."""

from collections.abc import Mapping
from typing import Any, ClassVar, final

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jdkf import _inputs
from jdkf._compile import compiled_briefly, require_fits
from jdkf.core import checks, mixing
from jdkf.core.nodewise import AbstractNodewiseFilter, Means, NodeObserved
from jdkf.engine import settle
from jdkf.filters.blue import BlueFilter, combine
from jdkf.model import Model
from jdkf.model.blocks import NodeBlocks
from jdkf.network import Network
from jdkf.network.graph import Graph


@final
class WeightedFilter(AbstractNodewiseFilter):
    """Fixed gains and matrix weights. Nodes send their means and nothing else.

    `z_i = p_i + K_i (y_i - d_i - C_i p_i)` with `p_i = A x_i + b`, and then `x_i = sum_j W_ij z_j`
    over the node and its neighbours. This is the WDKF of Greiff and Berntorp, "Distributed Kalman
    Filtering: When to Share Measurements". It skips missing entries of the innovation and reports
    no covariance: `exact_error` gives its true one.

    Only the `K_i` and the neighbours' `W_ij` are stored, and `W_ii` is what they leave of `I`. So
    any update of its arrays by an optimiser keeps the filter sparse and unbiased.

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
    _gains: NodeBlocks  # Transposed, so that a node's rows are its measurements.
    _link_weights: Float[Array, "links state state"]

    supports_loss: ClassVar[bool] = True
    _plans_many: ClassVar[bool] = True

    def __init__(self, network: Network, gains: Any, weights: Any) -> None:
        self.network = checks.as_network(network)
        values = list(weights.values()) if isinstance(weights, Mapping) else weights
        dtype = _inputs.float_dtype([gains, values])
        stacked, sizes = _stack_gains(gains, network.num_nodes)
        self._gains = NodeBlocks(jnp.asarray(stacked, dtype), sizes)
        read = _weights_from_dict if isinstance(weights, Mapping) else _weights_from_array
        self._link_weights = jnp.asarray(read(weights, network._graph, stacked.shape[1]), dtype)

    @classmethod
    def from_blue(
        cls, model: Model, network: Network, *, max_steps: int = settle.MOST_STEPS
    ) -> "WeightedFilter":
        """The filter whose gains and weights are the limit of `BlueFilter`'s.

        It is designed as if no link failed, and then runs on `network` as given. If the gains have
        not settled within `max_steps` this raises a `ValueError`; under a trace they are NaN.
        """
        checks.require_same_nodes(model, network)
        settle.require_constant(model, "from_blue")
        blue = BlueFilter(network.replace(loss=None))
        checks.admit(blue, model)
        gains, weights, settled = _blue_limit(blue, model, _inputs.as_count(max_steps, "max_steps"))
        if not _inputs.is_traced(settled) and not settled.all():
            raise ValueError(
                f"BlueFilter's gains reach no limit in {max_steps:,} steps at nodes "
                f"{np.flatnonzero(~np.asarray(settled)).tolist()}. A mode of A that does not decay "
                "is seen by no sensor that reaches them, or gets no process noise."
            )
        return cls._from_arrays(network, NodeBlocks(gains, model.sizes), weights)

    @classmethod
    def _from_arrays(cls, network: Network, gains: NodeBlocks, weights: Array) -> "WeightedFilter":
        filter_ = object.__new__(cls)
        filter_.__dict__.update(network=network, _gains=gains, _link_weights=weights)
        return filter_

    @property
    def gains(self) -> tuple[Float[Array, "state rows"], ...]:
        """Each node's `K_i`."""
        return tuple(block.T for block in self._gains)

    @property
    def weights(self) -> Float[Array, "nodes nodes state state"]:
        """Every `W_ij`, indexed `[i, j]`."""
        graph, taken = self.network._graph, self._link_weights
        nodes = np.arange(graph.num_nodes)
        shape = (len(nodes), len(nodes), *taken.shape[1:])
        require_fits("weights", shape, taken.dtype, "jdkf.save writes them link by link.")
        dense = jnp.zeros(shape, taken.dtype).at[graph.receivers, graph.senders].set(taken)
        return dense.at[nodes, nodes].set(jnp.eye(shape[-1], dtype=taken.dtype) - dense.sum(1))

    def check(self, model: Model) -> None:
        state = self._gains.stacked.shape[1]
        for node, (have, need) in enumerate(zip(self._gains.sizes, model.sizes, strict=True)):
            if (state, have) != (model.state_size, need):
                raise ValueError(
                    f"gains[{node}] has shape {(state, have)}, but the model needs "
                    f"{(model.state_size, need)}: the state's coordinates by the rows of C[{node}]."
                )

    def messages(self, model: Model) -> dict[tuple[int, int], float]:
        return mixing.per_link(self.network._graph, model.state_size)

    def _parameters(self) -> tuple[Array, Array]:
        return self._gains.stacked, self._link_weights

    def _with_parameters(self, parameters: tuple[Array, Array]) -> "WeightedFilter":
        gains, weights = parameters
        return self._from_arrays(self.network, NodeBlocks(gains, self._gains.sizes), weights)

    def _failure_hint(self, model: Model) -> str:
        return "Its gains make it unstable; steady_error says which nodes diverge."

    def _plan_local(self, model: Model, memory: None, observed: NodeObserved) -> tuple[Any, Array]:
        gains = model._rows.split(self._gains.stacked.astype(model.dtype))
        return None, jnp.where(observed, gains.T[..., None], 0)

    def _plan_exchange(self, model: Model, memory: None, links: Array | None) -> tuple[Any, Any]:
        weights = jnp.moveaxis(self._link_weights.astype(model.dtype), 0, -1)[..., None]
        return None, weights if links is None else jnp.where(links, weights, 0)

    def _apply_exchange(self, gains: Any, means: Means) -> Means:
        return combine(self.network._graph, gains, means)

    def _report(self, memory: None) -> tuple[None, None]:
        return None, None


@compiled_briefly
def _blue_limit(blue: BlueFilter, model: Model, max_steps: int) -> tuple[Array, Array, Array]:
    (local, exchange), settled, *_ = settle.settle(blue, model, max_steps)
    gains = jnp.where(settled.all(), model._rows.join(local[..., 0].T), jnp.nan)
    return gains, jnp.moveaxis(exchange[..., 0], -1, 0), settled


def _stack_gains(gains: Any, nodes: int) -> tuple[Any, tuple[int, ...]]:
    if not hasattr(gains, "__len__") or len(gains) != nodes:
        raise ValueError(f"gains must list one matrix for each of the network's {nodes} nodes.")
    if not isinstance(gains, list | tuple) and np.ndim(gains) == 3:
        array = _inputs.as_array(gains, "gains")
        return array.swapaxes(1, 2).reshape(-1, array.shape[1]), (array.shape[2],) * nodes
    blocks = {}
    for node, gain in enumerate(gains):
        block = _inputs.as_array([] if gain is None else gain, f"gains[{node}]")
        if block.ndim > 2:
            raise ValueError(f"gains[{node}] has shape {block.shape}. Give (state, rows).")
        if block.size:
            blocks[node] = block.T if block.ndim == 2 else block.reshape(1, -1)
    if not blocks:
        raise ValueError("Every matrix in gains is empty.")
    first, like = next(iter(blocks.items()))
    for node, block in blocks.items():
        if block.shape[1] != like.shape[1]:
            raise ValueError(
                f"gains[{node}] has {block.shape[1]} rows, but gains[{first}] has {like.shape[1]}. "
                "Each needs one per coordinate of the state."
            )
    sizes = tuple(len(blocks.get(node, ())) for node in range(nodes))
    return _inputs.namespace(blocks).concatenate(list(blocks.values())), sizes


def _weights_from_array(weights: Any, graph: Graph, state: int) -> Any:
    array, nodes = _inputs.as_array(weights, "weights"), graph.num_nodes
    if array.shape == (nodes, nodes):
        array = array[:, :, None, None] * np.eye(state, dtype=array.dtype)
    if array.shape != (nodes, nodes, state, state):
        raise ValueError(
            f"weights has shape {array.shape}, but {nodes} nodes with {state} coordinates (from "
            f"gains) need {(nodes, nodes, state, state)}."
        )
    if not _inputs.is_traced(array):
        used = {(int(i), int(j)) for i, j in np.argwhere(array.any((2, 3)))}
        pairs = used | {(i, i) for i in range(nodes)}
        return _weights_from_dict({pair: array[pair] for pair in sorted(pairs)}, graph, state)
    return array[graph.receivers, graph.senders]


def _weights_from_dict(weights: Mapping[Any, Any], graph: Graph, state: int) -> Any:
    position = {(i, j): link for link, (j, i) in enumerate(graph.links.tolist())}
    blocks, own = [np.zeros((state, state))] * len(position), {}
    for pair, value in weights.items():
        if not (isinstance(pair, tuple) and len(pair) == 2):
            raise ValueError(f"A key of weights must be a pair of nodes (i, j), not {pair!r}.")
        name = f"weights[{pair[0]}, {pair[1]}]"
        block = _inputs.as_array(value, name)
        block = block * np.eye(state) if block.ndim == 0 else block
        if block.shape != (state, state):
            raise ValueError(f"{name} has shape {block.shape}, but it must be {(state, state)}.")
        if pair in position:
            blocks[position[pair]] = block
        elif pair[0] == pair[1] and pair[0] in range(graph.num_nodes):
            own[pair[0]] = block
        else:
            raise ValueError(f"{name} is set, but no link leads from node {pair[1]} to {pair[0]}.")
    stacked = _inputs.namespace(blocks).asarray(blocks).reshape(-1, state, state)
    if not _inputs.is_traced(stacked, own):
        sums, sizes = np.zeros((2, graph.num_nodes, state, state))
        np.add.at(sums, graph.receivers, stacked)
        np.add.at(sizes, graph.receivers, np.abs(stacked))
        for node, block in own.items():
            if (np.abs(sums[node] + block - np.eye(state)) > 1e-5 * (1 + sizes[node])).any():
                raise ValueError(
                    f"The weights of node {node} do not sum to the identity, so it would be biased."
                )
    return stacked

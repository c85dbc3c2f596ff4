"""Consensus that hides each node's estimate from its neighbours."""

from typing import Any, ClassVar, NoReturn, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jdkf import _inputs
from jdkf._compile import require_fits
from jdkf.core import checks, mixing, nodewise
from jdkf.core.base import AbstractFilter
from jdkf.core.halves import Covariances, Links, Observed, Reports
from jdkf.core.information import Information, finite_information_update, information_failure
from jdkf.filters.private.exchange import Protocol
from jdkf.linalg import kalman, small
from jdkf.model import Model
from jdkf.network import Network
from jdkf.network.graph import Graph


@final
class PrivateFilter(AbstractFilter):
    """The privacy-preserving distributed Kalman filter (PP-DKF), and the two that it builds on.

    Nodes agree on the information matrix in the open, update their own estimate `psi`, and then
    average it through messages that carry decaying noise. With `decompose`, `psi` is first split
    into a public substate `psi + s` and a private one `psi - s`. `decompose=False` is the NIP-DKF,
    and with `noise_std=0` too it is the plain DKF. It ignores correlations between nodes' sensors,
    and the covariance that it reports leaves out the injected noise. Running it takes a key that
    is secret and is used for no other record.

    Args:
        network: Two-way links that connect all nodes, with latency 0 and no loss.
        noise_std: The deviation of the noise in the first round.
        split_std: The deviation of `s`. By default ten times `noise_std`, because an equal split
            is less private than no decomposition at all.
        rounds: The exchanges per step.
        decay: The factor by which the noise shrinks in each round, in (0, 1).
        step_size: At most, and by default, `1 / (max degree + 1)`.
        weights: The weight of a link, in (0, 1]: one number or a symmetric matrix.
        coupling: How strongly the substates mix, in (0, 1). It broadcasts to `(nodes, state)`, and
            a vector with an entry per node is taken as a column.
        decompose: Whether to keep a private substate. Only then do split and coupling matter.

    Examples:
        >>> import jax, jdkf
        >>> model = jdkf.Model(A=1, Q=0, C=[1, 1], R=[2, 2], x0=0, P0=1)
        >>> filter_ = jdkf.PrivateFilter(jdkf.Network.path(2), noise_std=1, rounds=200)
        >>> jdkf.run(filter_, model, [[1, 3]], key=jax.random.key(0)).mean.round(3).tolist()
        [[[1.0], [1.0]]]
    """

    network: Network
    noise_std: Float[Array, ""]
    split_std: Float[Array, ""]
    rounds: int = eqx.field(static=True)
    decay: Float[Array, ""]
    step_size: Float[Array, ""]
    edge_weights: Float[Array, "edges"]
    coupling: Float[Array, "nodes state"]
    decompose: bool = eqx.field(static=True)
    _coupling_was_vector: bool = eqx.field(static=True)

    unbiased: ClassVar[bool | None] = True
    is_vouched_for: ClassVar[bool] = True

    def __init__(
        self,
        network: Network,
        *,
        noise_std: Any,
        split_std: Any = None,
        rounds: int = 40,
        decay: Any = 0.9,
        step_size: Any = None,
        weights: Any = 0.75,
        coupling: Any = 0.75,
        decompose: bool = True,
    ) -> None:
        graph = _suitable_graph(network)
        dtype = _inputs.float_dtype([noise_std, split_std, decay, step_size, weights, coupling])
        most = 1 / (int(graph.degrees.max()) + 1)

        def number(value: Any, name: str, test: Any, rule: str) -> Array:
            array = _within(value, name, test, rule)
            if array.size != 1:
                raise ValueError(f"{name} must be one number, but it has shape {array.shape}.")
            return jnp.asarray(array.reshape(()), dtype)

        self.network, self.decompose = network, bool(decompose)
        self.rounds = _inputs.as_count(rounds, "rounds")
        self.noise_std = number(noise_std, "noise_std", lambda x: x >= 0, "not be negative")
        split_std = 10 * self.noise_std if split_std is None else split_std
        self.split_std = number(split_std, "split_std", lambda x: x >= 0, "not be negative")
        self.decay = number(decay, "decay", _in_unit_interval, "lie strictly between 0 and 1")
        self.step_size = number(
            most if step_size is None else step_size,
            "step_size",
            lambda x: (x > 0) & (x <= most * (1 + 1e-6)),
            f"be positive and at most 1 / (max degree + 1) = {most:.4g}",
        )
        self.edge_weights = jnp.asarray(_edge_weights(graph, weights), dtype)
        coupling = _within(coupling, "coupling", _in_unit_interval, "lie strictly between 0 and 1")
        self._coupling_was_vector = coupling.shape == (graph.num_nodes,) != (1,)
        coupling = coupling[:, None] if self._coupling_was_vector else coupling
        if coupling.ndim > 2 or coupling.shape[:-1] not in {(), (1,), (graph.num_nodes,)}:
            raise ValueError(
                f"coupling has shape {coupling.shape}, which does not broadcast to "
                f"({graph.num_nodes}, state)."
            )
        self.coupling = jnp.asarray(coupling, dtype) * jnp.ones((graph.num_nodes, 1), dtype)

    @property
    def weights(self) -> Float[Array, "nodes nodes"]:
        """The weight of each link, and zero where there is none."""
        nodes, (i, j) = self.network.num_nodes, self.network.edges.T
        upper = jnp.zeros((nodes, nodes), self.decay.dtype).at[i, j].set(self.edge_weights)
        return upper + upper.T

    def check(self, model: Model) -> None:
        nodes, size = model.num_nodes, model.state_size
        if self._coupling_was_vector and nodes == size:
            raise ValueError(
                f"coupling has {nodes} entries, which could be one per node or one per coordinate. "
                f"Give it the shape ({nodes}, 1) or (1, {size})."
            )
        self.require_size(size)

    def init_plan(self, model: Model) -> Any:
        protocol = self.protocol(model.state_size, model.dtype)
        one_round = protocol.mixing + jnp.diag(1 - protocol.mixing.sum(1))
        agreed = jnp.linalg.matrix_power(one_round, self.rounds)[..., None]
        return nodewise.prior_roots(model), agreed, protocol.fold(self.rounds)

    def plan(
        self, model: Model, memory: Any, observed: Observed, links: Links
    ) -> tuple[Any, Any, Covariances]:
        root, agreed, maps = memory
        # With a sensor N times as good, the local information is the paper's Gamma_i.
        update, sensors = finite_information_update(
            model,
            root,
            nodewise.split_rows(model, observed[:, None]),
            noise_scale=1 / model.num_nodes,
        )
        information = Information.of(update.root)
        root, inverse = information.invert(mixing.multiply(agreed, information.matrix))
        own_gain = kalman.measurement_gain(update.gain, sensors)
        gain = small.matmul(inverse, small.matmul(information.matrix, own_gain))
        return (root, agreed, maps), (gain, *maps), jnp.moveaxis(small.gram(root)[..., 0], 2, 0)

    def apply(
        self, model: Model, gains: Any, means: Array, b: Array, y: Array, noise: Array
    ) -> tuple[Any, Reports]:
        gain, average, root = gains
        psi = nodewise.apply_local(model, gain, means.swapaxes(0, 1), b, y)
        # Averaging the differences keeps a large common value exact.
        means = psi[:, 0] + jnp.einsum("ijs,sjr->isr", average, psi - psi[:, :1])
        means += jnp.einsum("ijs,sjr->isr", root, noise.reshape(psi.shape))
        return means, means

    def noise_size(self, model: Model) -> int:
        return model.num_nodes * model.state_size

    def why_not_deployable(self) -> str:
        return (
            "its rounds and their noise are worked out for all nodes together, and jdkf has no "
            "program for one node of it"
        )

    def messages(self, model: Model) -> dict[tuple[int, int], float]:
        size = model.state_size
        return mixing.per_link(self.network.graph, self.rounds * size * (size + 1))

    def free_parameters(self, model: Model, cov: Array) -> NoReturn:
        raise TypeError(
            "optimize would remove the noise of a PrivateFilter, and its privacy with it. "
            "privacy.tune finds the least error for the privacy that you require."
        )

    def failure_hint(self, model: Model) -> str:
        return information_failure(model)

    def require_size(self, size: int, rounds: int | None = None) -> None:
        """Refuse a state of this size if the coupling or the memory does not suit it."""
        nodes, have = self.coupling.shape
        if have not in (1, size):
            raise ValueError(f"coupling has {have} columns, but the state has {size} coordinates.")
        shape = ((rounds or self.rounds) * nodes, size, nodes)
        require_fits("PrivateFilter", shape, self.decay.dtype, "Use fewer nodes or rounds.")

    def protocol(self, size: int, dtype: Any) -> Protocol:
        """The numbers of the exchange, for a state of this size."""
        coupling = jnp.broadcast_to(self.coupling, (self.network.num_nodes, size)) * self.decompose
        step, split = self.step_size.astype(dtype), self.split_std * self.decompose
        fields = (step * self.weights, step * coupling, self.noise_std, split, self.decay)
        return Protocol(*(field.astype(dtype) for field in fields))


def _suitable_graph(network: Network) -> Graph:
    graph = checks.as_network(network).graph
    if network.directed:
        raise ValueError("PrivateFilter needs two-way links, but the network is directed.")
    if graph.components.any():
        raise ValueError(
            "PrivateFilter averages over all nodes, but the network is disconnected: node "
            f"{np.flatnonzero(graph.components)[0]} cannot reach node 0."
        )
    if network.latency:
        raise ValueError(
            "PrivateFilter needs latency 0, because its rounds happen within a step. "
            "Use network.replace(latency=0)."
        )
    return graph


def _in_unit_interval(x: Any) -> Any:
    return (x > 0) & (x < 1)


def _within(value: Any, name: str, test: Any, rule: str) -> Any:
    array = _inputs.as_array(value, name)
    if not _inputs.is_traced(array) and not test(array).all():
        raise ValueError(f"{name} must {rule}, but it holds {array[~test(array)].flat[0]:g}.")
    return array


def _edge_weights(graph: Graph, weights: Any) -> Any:
    array, (i, j) = _inputs.as_array(weights, "weights"), graph.edges.T
    if array.shape not in {(), (graph.num_nodes,) * 2}:
        raise ValueError(
            f"weights has shape {array.shape}. Give one number, or a symmetric matrix for the "
            f"{graph.num_nodes} nodes."
        )
    if array.ndim and not _inputs.is_traced(array):
        if not np.allclose(array, array.T):
            raise ValueError("weights is not symmetric, so the nodes would not reach the average.")
        stray = (array != 0) & (graph.hops > 1)
        for row, column in np.argwhere(stray)[:1]:
            raise ValueError(f"weights[{row}, {column}] is set, but no link joins those nodes.")
    values = array[i, j] if array.ndim else _inputs.namespace(array).full(len(i), array)
    return _within(values, "weights", lambda x: (x > 0) & (x <= 1), "lie in (0, 1] on every link")

"""The filter, for the whole network at once and for one node."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jdkf import _inputs
from jdkf._compile import require_fits
from jdkf.core import checks, mixing
from jdkf.core.gates import AbstractGatedFilter, Gates
from jdkf.core.halves import Reports
from jdkf.core.node import Node
from jdkf.core.program import AbstractProgram
from jdkf.engine import settle
from jdkf.engine.conditions import read_missing
from jdkf.estimate import Estimate, unchecked_estimate
from jdkf.filters.decentralized import parse, search, step
from jdkf.filters.decentralized.greedy import Problem
from jdkf.filters.decentralized.layout import Layout
from jdkf.filters.decentralized.routes import routes_of
from jdkf.filters.decentralized.step import Copies, Gains
from jdkf.linalg.sparse import Sparse
from jdkf.model import Model
from jdkf.network import Network


class Held(NamedTuple):
    """A node's part, and its neighbours' coordinates as it last heard them."""

    mean: Float[Array, "part"]
    heard: Float[Array, "places size"]


@final
class DecentralizedFilter(AbstractProgram, AbstractGatedFilter):
    """Fixed gains at nodes that each hold a part of the state, with no sink.

    Node `i` predicts its part with the true rows of `A`, and forms its innovation with its `C_i`.
    For both it takes other coordinates from the first neighbour that holds them. It corrects with
    its own and its neighbours' innovations, and on shared coordinates adds `W_ij (z_j - z_i)`. A
    step costs time in proportion to the nonzero couplings and gains.

    Results have a node axis of length one: each coordinate as its first holder has it. The filter
    skips missing entries, and reports no covariance. Start from `greedy`, unless you have gains.

    Args:
        model: Only the places of the nonzero entries of its `A` and `C` are kept. The filter runs
            on any model that has no others.
        network: The links, with latency 0 and no loss.
        parts: For each node, the coordinates that it holds. Parts may overlap.
        gains: One `(part, meas)` matrix per node, with zeros for the rows that it may not use.
        weights: A dict from `(i, j)` to `W_ij`, which is a number or a matrix over the coordinates
            that the two nodes share, in ascending order. One that is left out is zero.
        pattern: `pattern[a, r]` says whether coordinate `a` may use row `r` of the joined
            measurement. By default a node uses its own rows and its neighbours'.

    Examples:
        >>> import jdkf, numpy as np
        >>> eye, network = np.eye(2), jdkf.Network.path(2)
        >>> model = jdkf.Model(A=[[1, 1], [0, 1]], Q=eye, C=list(eye), R=eye, x0=[0, 2], P0=eye)
        >>> filter_ = jdkf.DecentralizedFilter(model, network, [[0], [1]], [[0.5, 0], [0, 0.5]])
        >>> jdkf.run(filter_, model, [[4, 4]]).mean.tolist()
        [[[3.0, 3.0]]]
    """

    network: Network
    layout: Layout = eqx.field(static=True)
    entries: Gains

    unbiased: ClassVar[bool | None] = True
    supports_loss: ClassVar[bool] = False
    is_vouched_for: ClassVar[bool] = True

    def __init__(
        self,
        model: Model,
        network: Network,
        parts: Any,
        gains: Any,
        weights: Any = None,
        pattern: Any = None,
    ) -> None:
        self.network, self.layout = network, parse.read_layout(model, network, parts, pattern)
        K = parse.read_gains(gains, self.layout)
        W = parse.read_weights({} if weights is None else weights, self.layout)
        self.entries = Gains(jnp.asarray(K, model.dtype), jnp.asarray(W, model.dtype))

    @classmethod
    def greedy(
        cls, model: Model, network: Network, parts: Any, pattern: Any = None, *, missing: Any = None
    ) -> "DecentralizedFilter":
        """A stable filter from the best gains for one step, iterated until they settle.

        Where they cycle or diverge, it looks for stable gains by gradient instead. If it finds
        none, this raises a `ValueError` with the cause; under a trace the gains are NaN. It keeps
        one dense covariance of all parts.

        Args:
            model: The model, which must be constant in time.
            network: The links, with latency 0 and no loss.
            parts: For each node, the coordinates that it holds.
            pattern: Which coordinates may use which rows, as for the constructor.
            missing: A probability of gaps, as for `monte_carlo`, under which it must be stable.

        Examples:
            >>> import jdkf, numpy as np
            >>> A, eye = [[0.9, 0.3], [-0.1, 1.3]], np.eye(2)
            >>> model = jdkf.Model(A=A, Q=eye, C=list(eye), R=eye, x0=[0, 0], P0=eye)
            >>> start = jdkf.DecentralizedFilter.greedy(model, jdkf.Network.path(2), [[0], [1]])
            >>> print(f"{jdkf.steady_error(start, model).mse[0]:.2f}")
            1.29
        """
        layout = parse.read_layout(model, network, parts, pattern)
        settle.require_constant(model, "greedy")
        shape = (max(len(layout.node), len(layout.link)),) * 2
        require_fits("greedy", shape, model.dtype, "Give the constructor gains of your own.")
        problem = Problem(layout, model, read_missing(missing, model))
        found = search.find(problem)
        gains, stable = found.gains, jnp.isfinite(found.cost)
        if _inputs.is_traced(stable):
            gains = jax.tree.map(lambda entries: jnp.where(stable, entries, jnp.nan), gains)
        elif not stable:
            raise ValueError(
                f"greedy found no stable gains in {model.dtype}. "
                f"{search.why_unstable(problem, gains)}{checks.precision_cure(model)}"
            )
        return assemble(network, layout, gains)

    @property
    def parts(self) -> tuple[tuple[int, ...], ...]:
        """The coordinates that each node holds."""
        return self.layout.parts

    @property
    def gains(self) -> tuple[Float[Array, "part meas"], ...]:
        """Each node's `K_i`, with zeros for the rows that it may not use."""
        stacked = Sparse(self.layout.supports.K, self.entries.K).dense()
        return tuple(jnp.split(stacked, self.layout.copies.starts[1:-1]))

    @property
    def weights(self) -> dict[tuple[int, int], Float[Array, "shared shared"]]:
        """The `W_ij` of each pair `(i, j)` of neighbours that share coordinates."""
        return {pair: self.entries.W[place] for pair, place in self.layout.weight_places.items()}

    def check(self, model: Model) -> None:
        parse.require_prompt(self.network)
        parse.require_match(self.layout, model)

    def messages(self, model: Model) -> dict[tuple[int, int], float]:
        return mixing.per_link(self.layout.graph, sum(x.lengths for x in routes_of(self.layout)))

    def declared_rounds(self, model: Model) -> float:
        return max(sum(bool(route.lengths.any()) for route in routes_of(self.layout)), 1)

    def init_means(self, model: Model, x0: Array) -> Copies:
        # Under a trace `check` cannot refuse a coupling that no node reads, so it gives NaN.
        pairs = zip(self.layout.in_model, (model.A, model.C.stacked), strict=True)
        unread = jnp.array([(x != 0).at[at.rows, at.columns].set(False).any() for at, x in pairs])
        return x0[self.layout.coordinate] * jnp.where(unread.any(), jnp.nan, 1).astype(x0.dtype)

    def apply(
        self, model: Model, gains: Gates, means: Copies, b: Array, y: Array, noise: Array
    ) -> tuple[Copies, Reports]:
        layout = self.layout
        matrices = step.matrices(layout, model, self.entries)
        means = step.advance(matrices, means, b[layout.coordinate], y, gains.entries)
        return means, means[layout.owned][None]

    def part_sizes(self) -> tuple[int, ...]:
        return self.layout.copies.sizes

    def init_state(self, node: Node, prior: Estimate) -> Held:
        graph, route = self.layout.graph, routes_of(self.layout).A
        parts = self.layout.copies.split(prior.mean[self.layout.coordinate])
        offers = parts.at[graph.senders[:, None], route.sent].get(mode="fill", fill_value=0)
        return Held(parts[node.index], node.radio.at_places(offers))

    def advance(self, node: Node, state: Held, y: Array) -> Held:
        """A lost coordinate is taken as last heard. Any other term that is lost is left out."""
        layout, index, radio, share = self.layout, node.index, node.radio, node.share
        routes, (in_A, in_C) = routes_of(layout), layout.in_model
        K, W = (entries.astype(y.dtype) for entries in self.entries)
        A, C = in_A.pick(share.A), share.C[layout.rows.position[in_C.rows], in_C.columns]
        b = layout.copies.split(share.b[layout.coordinate])[index]

        theirs, arrived = routes.A.swap(radio, state.mean)
        heard = jnp.where(arrived, theirs, state.heard)
        predicted = routes.A.times(index, A, state.mean, heard) + b

        theirs, arrived = routes.C.swap(radio, predicted)
        news = y - share.d - routes.C.times(index, C, predicted, theirs)
        news = jnp.where(routes.C.complete(index, predicted, arrived) & ~jnp.isnan(y), news, 0)
        z = predicted + routes.K.times(index, K, news, routes.K.swap(radio, news)[0])

        theirs, arrived = routes.D.swap(radio, z)
        differences = routes.D.times(index, step.signs(layout, z.dtype), z, theirs)
        differences = jnp.where(routes.D.complete(index, z, arrived), differences, 0)
        return Held(z + routes.W.times(index, W, differences, z[:0]), heard)

    def report(self, node: Node, state: Held) -> Estimate:
        return unchecked_estimate(state.mean, None)

    def free_parameters(
        self, model: Model, cov: Array
    ) -> tuple[Gains, Callable[[Gains], "DecentralizedFilter"]]:
        start = Gains(*(entries.astype(model.dtype) for entries in self.entries))
        restore = step.in_units(self.layout, model, start, jnp.diagonal(cov[0]))
        point = jax.tree.map(jnp.zeros_like, start)
        return point, lambda point: assemble(self.network, self.layout, restore(point))

    def failure_hint(self, model: Model) -> str:
        return "Its gains make it unstable."


def assemble(network: Network, layout: Layout, entries: Gains) -> DecentralizedFilter:
    """The filter with these entries, unchecked."""
    filter_ = object.__new__(DecentralizedFilter)
    vars(filter_).update(network=network, layout=layout, entries=entries)
    return filter_

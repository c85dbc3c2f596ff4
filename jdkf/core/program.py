"""What one node does in a step, and how that is played on a whole network."""

import abc
import dataclasses
import inspect
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jdkf._compile import compiled
from jdkf.core import checks, padding
from jdkf.core.manner import Manner, Verdicts
from jdkf.core.node import KEY_NUMBERS, Node
from jdkf.core.radio import AXIS, SimulatedRadio
from jdkf.core.share import View
from jdkf.estimate import Estimate, unchecked_estimate
from jdkf.linalg import structure
from jdkf.model import AbstractModel, Model

STATIC_CURE = (
    "To choose by the data or by node.index, use jnp.where or send=. A field that sets a count or "
    "a choice must be annotated `int`, `bool` or `str`, or declared with eqx.field(static=True)."
)


class AbstractProgram(eqx.Module):
    """A filter that can say what one node does, so that `deploy` can run it."""

    def __init_subclass__(cls, **options: Any) -> None:
        """Make plain counts and choices static, since a caller's `jax.jit` would trace them."""
        super().__init_subclass__(**options)
        for name, kind in inspect.get_annotations(cls).items():
            default = vars(cls).get(name, dataclasses.MISSING)
            plain = kind in (int, bool, str, "int", "bool", "str")
            if plain and not isinstance(default, dataclasses.Field):
                setattr(cls, name, eqx.field(static=True, default=default))

    @abc.abstractmethod
    def advance(self, node: Node, state: Any, y: Float[Array, "rows"]) -> Any:
        """One step of one node.

        Args:
            node: The node's operations.
            state: What `init_state` or the last `advance` returned.
            y: The node's own measurement, with NaN where it is missing or padded.

        Returns:
            The next state, with the same structure and shapes.
        """

    def init_state(self, node: Node, prior: Estimate) -> Any:
        """The first state: any pytree of arrays. By default it is `prior`, `Estimate(x0, P0)`."""
        return prior

    def report(self, node: Node, state: Any) -> Estimate:
        """The node's estimate in a state. By default the state is one."""
        return state

    def part_sizes(self) -> tuple[int, ...] | None:
        """For nodes that report only a part of the state, padded to the largest: its sizes."""
        return None

    def report_early(self, node: Node, state: Any, y: Array) -> Estimate:
        """What a node knows before this step's exchange, and reports at latency 1.

        By default it is the Kalman update of the last state's estimate.
        """
        if (estimate := _reported(self, node, state)).cov is None:
            raise ValueError(
                "At latency 1 a node reports update(predict(estimate), y), which needs a "
                f"covariance. {type(self).__name__} has none, so define its method report_early."
            )
        return node.update(node.predict(estimate), y)


def held_numbers(filter_: Any, model: AbstractModel) -> int:
    """The numbers in all nodes' estimates, by which the size of a problem is judged."""
    parts = filter_.part_sizes() if isinstance(filter_, AbstractProgram) else None
    return model.num_nodes * model.state_size if parts is None else sum(parts)


def first_state(program: AbstractProgram, node: Node, x0: Array, P0: Array) -> Any:
    """One node's first state, as arrays whose floating type is the model's."""

    def strong(leaf: Any) -> Array:
        floating = jnp.issubdtype(jnp.result_type(leaf), jnp.floating)
        return jnp.asarray(leaf, x0.dtype if floating else jnp.result_type(leaf))

    return jax.tree.map(strong, program.init_state(node, unchecked_estimate(x0, P0)))


def take_turn(
    program: AbstractProgram, node: Node, latency: int, state: Any, y: Array
) -> tuple[Any, Estimate, Verdicts | None]:
    """One node's next state and its report, checked, and the verdict of any gate."""
    view, verdicts = node._view, None
    if view.manner.probability is not None or not view.model.is_linear:
        last = _reported(program, node, state)
        if view.manner.probability is not None:
            checks.require_covariance(program, last.cov)
        y, verdicts = node._begin(last, y)
    try:
        early = program.report_early(node, state, y) if latency else None
        after = program.advance(node, state, y)
    except (jax.errors.TracerIntegerConversionError, jax.errors.ConcretizationTypeError) as error:
        raise ValueError(
            f"{type(program).__name__}.advance needs the value of something that is traced. "
            + STATIC_CURE
        ) from error
    except jax.errors.TracerArrayConversionError as error:
        raise ValueError(
            f"{type(program).__name__}.advance gives a traced value to NumPy, or indexes a NumPy "
            "array with one. Use jax.numpy, and jnp.asarray for constants."
        ) from error

    def describe(tree: Any) -> str:
        return eqx.tree_pformat(jax.tree.map(jnp.asarray, tree), width=10_000)

    def kind(tree: Any) -> Any:
        leaves, layout = jax.tree.flatten(tree)
        return layout, [
            (jnp.shape(x), jnp.issubdtype(jnp.result_type(x), jnp.inexact)) for x in leaves
        ]

    if kind(after) != kind(state):
        raise ValueError(
            f"{type(program).__name__}.advance got the state {describe(state)}, but it returns "
            f"{describe(after)}. Each leaf must keep its shape, and stay whole or floating. "
            "To carry something else, define init_state and report."
        )
    after = jax.tree.map(
        lambda new, old: new if jax.typeof(new) == jax.typeof(old) else jnp.asarray(new, old.dtype),
        after,
        state,
    )
    return after, early or _reported(program, node, after), verdicts


def _reported(program: AbstractProgram, node: Node, state: Any) -> Estimate:
    estimate, size = program.report(node, state), max(program.part_sizes() or node._view.b.shape)
    if not isinstance(estimate, Estimate) or estimate.mean.shape != (size,):
        raise ValueError(
            f"{type(program).__name__}.report must return an Estimate of the whole state. Define "
            "that method if the node carries anything else."
        )
    return estimate


class Usage(NamedTuple):
    """What a step's trace showed. `numbers` is the most that a link carries."""

    rounds: float
    numbers: float
    uses_key: bool


class Played(NamedTuple):
    """A step of all nodes.

    Attributes:
        mean: The reported means, or else the number of the state's leaf that they are.
        sent: The numbers that each node put on each of its links, unless that is always the same.
    """

    state: Any
    mean: Array | int
    cov: Array | None
    sent: Array | None
    verdicts: Verdicts | None
    usage: Usage

    @property
    def reports(self) -> Array:
        return jax.tree.leaves(self.state)[self.mean] if isinstance(self.mean, int) else self.mean


def _node(program: Any, view: View, links: Any, noise: Any) -> Node:
    graph = checks.as_network(program.network).graph
    links = padding.present_links(program.network) if links is None else links
    return Node(view, SimulatedRadio(graph, view.number, view.model.dtype, links), noise)


@compiled
def start_all(program: AbstractProgram, model: Model, x0: Array) -> Any:
    """Every node's first state, along a first axis."""

    def one(index: Array) -> Any:
        node = _node(program, View(model, jnp.zeros_like(x0), index, Manner()), None, None)
        state = first_state(program, node, x0, model.P0)
        if node.used_key or vars(node.radio)["rounds"]:
            raise ValueError("init_state can neither talk to other nodes nor use node.key.")
        return state

    return jax.vmap(one, axis_name=AXIS)(jnp.arange(model.num_nodes, dtype=jnp.int32))


@compiled
def play_all(
    program: Any,
    model: Model,
    state: Any,
    links: Any,
    b: Array,
    y: Array,
    noise: Any,
    manner: Manner,
) -> Played:
    """One step of one run. `y` is `(nodes, rows)`, with its offset and its NaNs."""
    facts: list[Any] = []

    def one(index: Array, state: Any, y: Array) -> tuple[Any, ...]:
        node = _node(program, View(model, b, index, manner), links, noise)
        state, estimate, verdicts = take_turn(program, node, program.network.latency, state, y)
        radio: Any = node.radio
        places = [i for i, leaf in enumerate(jax.tree.leaves(state)) if leaf is estimate.mean]
        facts.extend([places, Usage(radio.rounds, radio.most, node.used_key)])
        mean, cov = jax.tree.map(lambda x: x.astype(model.dtype), (estimate.mean, estimate.cov))
        return state, mean, cov, radio.sent if eqx.is_array(radio.sent) else None, verdicts

    nodes = jnp.arange(model.num_nodes, dtype=jnp.int32)
    state, mean, cov, sent, verdicts = jax.vmap(one, axis_name=AXIS)(nodes, state, y)
    places, usage = facts
    return Played(state, places[0] if places else mean, cov, sent, verdicts, usage)


@dataclasses.dataclass(frozen=True)
class Outline:
    """What is known of a program from its operations alone.

    Attributes:
        layout: The structure of the state.
        holds_data: For each leaf of the state, whether it comes to depend on the measurements.
        nonlinear: What keeps the program from being affine, if anything does.
        counts_sent: Whether it sends only sometimes.
    """

    usage: Usage
    layout: Any
    holds_data: tuple[bool, ...]
    nonlinear: str | None
    counts_sent: bool


@compiled
def outline_of(program: AbstractProgram, model: Model) -> Outline:
    """This only traces, and computes nothing."""
    model, played = model.at(0), []
    layout: Any
    leaves, layout = jax.tree.flatten(jax.eval_shape(lambda: start_all(program, model, model.x0)))

    def step(leaves: list[Array], b: Array, y: Array) -> Any:
        noise = jnp.zeros(KEY_NUMBERS, model.dtype)
        state = layout.unflatten(leaves)
        played.append(now := play_all(program, model, state, None, b, y, noise, Manner()))
        return now.state, jnp.asarray(now.mean), now.cov, now.sent

    y = jax.ShapeDtypeStruct(model.rows.filled.shape, model.dtype)
    trace = jax.make_jaxpr(step)(leaves, model.b, y)
    usage, counts_sent = played[0].usage, played[0].sent is not None
    if not model.is_linear:
        return Outline(usage, layout, (True,) * len(leaves), "the model", counts_sent)
    first = structure.walk(jax.make_jaxpr(lambda x0: start_all(program, model, x0))(model.x0))
    kinds = structure.through_loop(
        trace, [*first, structure.AFFINE, structure.AFFINE], 0, len(first)
    )
    nonlinear = structure.culprit(kinds) or ("node.key" if usage.uses_key else None)
    if not nonlinear and any(kinds[len(first) + 1 :]):
        nonlinear = "a covariance that holds data"
    holds_data = tuple(bool(kind or nonlinear) for kind in kinds[: len(first)])
    return Outline(usage, layout, holds_data, nonlinear, counts_sent)

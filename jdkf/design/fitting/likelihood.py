"""The likelihood of records with its score and information, by one pass forward in time.

Nothing is kept of past steps, so memory does not grow with a record. A record goes through in
spans of one length: all records share one program, and an interrupt is heard between two spans.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jdkf._compile import compiled, compiled_narrow
from jdkf.core.manner import join_readings
from jdkf.design.fitting.parameters import Parameters, put
from jdkf.evaluation import stepwise
from jdkf.linalg import lines, psd, sensitivity
from jdkf.linalg.sensitivity import Dual, Score
from jdkf.model.base import as_floats, assembled
from jdkf.model.model import FIELDS, Model
from jdkf.motion import AbstractLinearMotion

SPAN = 512
# The most entries in a table of a motion's derivatives.
TABLE = 2**23
# The share of each sensor's readings after which the filter should have forgotten its prior.
EARLY = 0.2

Arrays = dict[str, Any]


class _Span(NamedTuple):
    """Some steps of a record, padded. `which` is each step's row in the table of the motion."""

    length: int | np.ndarray
    varying: Any
    ys: Float[np.ndarray, "steps meas"]
    early: Bool[np.ndarray, "steps meas"]
    which: Int[np.ndarray, "steps"]


class _Record(NamedTuple):
    """A record in spans, grouped by the lengths of step that they need discretised."""

    constant: Any
    motion: AbstractLinearMotion | None
    values: np.ndarray
    groups: list[tuple[np.ndarray, list[_Span]]]


class Likelihood:
    """A function from the parameters to their `Score` on some records. It needs float64."""

    def __init__(self, parameters: Parameters, pairs: list[tuple[Any, np.ndarray]]) -> None:
        self._parameters, self._moving = parameters, parameters.within(".f.")
        self._slopes = jax.device_put(parameters.arrays(parameters.slopes))
        self._records = [self._prepared(*pair) for pair in pairs]

    def __call__(self, point: np.ndarray) -> Score:
        square = np.zeros((len(point), len(point)))
        score = Score(np.zeros(()), np.zeros_like(point), square, square, *np.zeros(2))
        for record in self._records:
            values = self._parameters.arrays(self._parameters.expand(point, record.values))
            values, slopes = jax.device_put(values), self._slopes
            state = _start(record.constant, values, slopes)
            for lengths, spans in record.groups:
                table = _tabulate(record.motion, lengths, values, slopes, self._moving)
                for span in spans:
                    given = record.constant, values, slopes, table, self._moving
                    state, score = jax.block_until_ready(_advance(state, score, span, *given))
        return Score(*map(np.asarray, score))

    def _prepared(self, model: Any, ys: np.ndarray) -> _Record:
        values, motion, lengths = (
            self._parameters.values(model),
            getattr(model, "f", None),
            np.zeros(len(ys)),
        )
        if isinstance(motion, AbstractLinearMotion):
            lengths = np.asarray(motion.dt if model.u is None else model.u[: len(ys)], float)
            lengths, motion = np.broadcast_to(lengths, len(ys)), as_floats(motion, np.float64)
            if model.is_linear:
                fields = {name: getattr(model, name) for name in FIELDS}
                model = assembled(Model, **fields | {"A": model.P0, "Q": model.P0})
        else:
            motion = None
        model = as_floats(jax.tree.map(np.asarray, model), np.float64)
        present = np.cumsum(~np.isnan(ys), 0)
        early = ~np.isnan(ys) & (present <= np.ceil(EARLY * present[-1]))

        def group(first: int, end: int) -> tuple[np.ndarray, list[_Span]]:
            distinct = np.unique(lengths[first:end])
            spans = []
            for start in range(first, end, SPAN):
                steps = np.minimum(start + np.arange(SPAN), end - 1)
                which = np.searchsorted(distinct, lengths[steps])
                varying = stepwise.by_step(model, steps)[0]
                span = _Span(
                    np.asarray(min(SPAN, end - start)), varying, ys[steps], early[steps], which
                )
                spans.append(jax.device_put(span))
            return _padded(distinct, end - first < len(ys)), spans

        size = model.state_size**2 * max(len(self._moving), 1)
        stride = len(ys) if len(np.unique(lengths)) * size <= TABLE else SPAN
        groups = [group(first, min(first + stride, len(ys))) for first in range(0, len(ys), stride)]
        return _Record(
            jax.device_put(stepwise.by_step(model, np.arange(1))[1]), motion, values, groups
        )


def _padded(lengths: np.ndarray, is_part: bool) -> np.ndarray:
    """To one of a few sizes, each of which costs a compilation."""
    size = len(lengths) if len(lengths) == 1 and not is_part else -(-len(lengths) // SPAN) * SPAN
    return np.pad(lengths, (0, size - len(lengths)))


def _differentiate(function: Callable[..., Any], *duals: Any) -> tuple[Any, Any]:
    """The value of a function of pairs `(value, slopes)`, and its slopes."""
    values, slopes = zip(*duals, strict=True)
    return jax.vmap(functools.partial(jax.jvp, function, values), -1, (None, -1))(slopes)


@compiled
def _start(constant: Any, values: Arrays, slopes: Arrays) -> tuple[Dual, Dual]:
    def prior(values: Arrays) -> tuple[Array, Array]:
        return values.get(".x0", constant.x0), values.get(".P0", constant.P0)

    (x0, P0), (dx0, dP0) = _differentiate(prior, (values, slopes))
    return Dual(x0, dx0), Dual(psd.root(P0), dP0)


@compiled
def _tabulate(motion: Any, lengths: Any, values: Arrays, slopes: Arrays, moving: np.ndarray) -> Any:
    """`A` and `Q` for each length of step, and their slopes by the motion's own parameters."""
    if motion is None:
        return None
    own = jax.tree.map(lambda array: array[..., moving], slopes)
    return _differentiate(lambda x: put(motion, x, ".f").discretize(lengths), (values, own))


@compiled_narrow
def _advance(
    state: tuple[Dual, Dual],
    score: Score,
    span: _Span,
    constant: Any,
    values: Arrays,
    slopes: Arrays,
    table: Any,
    moving: np.ndarray,
) -> tuple[tuple[Dual, Dual], Score]:
    def step(index: Array, carry: Any) -> Any:
        (mean, root), score = carry
        model = eqx.combine(jax.tree.map(lambda array: array[index], span.varying), constant)

        def move(values: Arrays, x: Array, *matrices: Array) -> tuple[Array, Array, Array]:
            now = put(model, values)
            if not matrices:
                return *lines.tangent(now.moved, x)[:2], now.process_noise(x)
            A, Q = matrices
            return A @ x, A, Q if now.is_linear or now.Q is None else now.process_noise(x)

        def sense(values: Arrays, x: Array) -> Any:
            now = put(model, values)
            arrivals = stepwise.arrivals_of(now, span.ys[index, :, None])
            reading, sensors = join_readings(now, stepwise.reading_at(now, x[:, None], arrivals))
            return jax.tree.map(lambda a: a[..., 0], (sensors, reading.usable.astype(x.dtype)))

        matrices = [
            Dual(
                value[span.which[index]],
                jnp.zeros_like(root.slopes).at[..., moving].set(own[span.which[index]]),
            )
            for value, own in zip(*table or (), strict=True)
        ]
        mean, A, Q = map(Dual, *_differentiate(move, (values, slopes), mean, *matrices))
        (sensors, due), (changes, _) = _differentiate(sense, (values, slopes), mean)
        root = sensitivity.predict(root, A, Q)
        change, root, e, s = sensitivity.absorb(root, sensors, changes, due > 0)
        term = sensitivity.score(e, s, jnp.asarray(span.early[index]))
        mean, score = jax.tree.map(jnp.add, (mean, score), (change, term))
        return (mean, root), score

    return jax.lax.fori_loop(0, span.length, step, (state, score))

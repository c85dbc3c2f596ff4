"""A model with its network, and what else a problem has."""

import dataclasses
from collections.abc import Iterable
from typing import Any

import numpy as np

from jdkf import _inputs
from jdkf.core.checks import require_same_nodes
from jdkf.engine import errors
from jdkf.filters.partitioned import PartitionedFilter
from jdkf.model.base import AbstractModel
from jdkf.network import Network
from jdkf.privacy.transcript import read_attackers
from jdkf.scenarios import checks
from jdkf.scenarios.layout import Layout, Place, read_columns, read_layout
from jdkf.scenarios.models import motion_of, sensors_of
from jdkf.sensors import AbstractSensor

# Steps that differ from their median by less than this share are even, but for a clock's jitter.
JITTER = 0.1


@dataclasses.dataclass(frozen=True, eq=False)
class Scenario:
    """A problem to compare filters on.

    Attributes:
        model: What the filters believe.
        network: The links.
        names: A name for each node. By default, its number.
        truth: The model that really generates the data, if it differs.
        steps: How many steps to evaluate. By default 100, or all that the model covers.
        parts: The coordinates that each node estimates, for a `PartitionedFilter`.
        attackers: The curious nodes, for a `PrivateFilter`.
        pattern: With `parts`, whether each coordinate may use each measurement row: booleans of
            shape `(state, meas)`.
        coordinates: A name for each coordinate. By default the motion's, or `x0`, `x1` and so on.
        positions: Where each node is, for pictures, or `None`. A sensor's own position comes first.
        columns: For each node, the columns of a log that it reads: headers, or positions from 0.
        log: How its logs are laid out: the keys of the table [`[log]`](logs.md#options).

    Examples:
        >>> import jdkf
        >>> model = jdkf.Model(A=0.9, Q=1, C=[1, 2], R=[1, 1], x0=0, P0=1)
        >>> jdkf.Scenario(model, jdkf.Network.path(2)).names
        ('0', '1')
    """

    model: Any
    network: Network
    names: tuple[str, ...]
    truth: Any
    steps: int
    parts: tuple[tuple[int, ...], ...] | None
    attackers: tuple[int, ...] | None
    pattern: np.ndarray | None
    coordinates: tuple[str, ...]
    positions: tuple[tuple[float, ...] | None, ...] | None
    columns: tuple[tuple[Place, ...] | None, ...] | None
    log: Layout

    def __init__(
        self,
        model: AbstractModel,
        network: Network,
        names: Iterable[Any] | None = None,
        *,
        truth: AbstractModel | None = None,
        steps: int | None = None,
        parts: Any = None,
        attackers: Any = None,
        pattern: Any = None,
        coordinates: Any = None,
        positions: Any = None,
        columns: Any = None,
        log: Any = None,
    ) -> None:
        require_same_nodes(model, network)
        covered = [m.steps for m in (model, truth) if isinstance(m, AbstractModel) and m.steps]
        steps = _inputs.as_steps(min(covered, default=100) if steps is None else steps)
        errors.admit([], model, truth, steps)
        if parts is not None:
            PartitionedFilter(parts, fusion="bound").require_match(checks.linear_for_parts(model))
            parts = tuple(tuple(np.ravel(part).astype(int).tolist()) for part in parts)
        elif pattern is not None:
            raise ValueError("A pattern needs parts: give each node the coordinates that it holds.")
        if attackers is not None and np.size(attackers) == 0:
            attackers = None
        names = _inputs.as_names(names, model.num_nodes)
        vars(self).update(
            model=model,
            network=network,
            names=names,
            truth=truth,
            steps=steps,
            parts=parts,
            attackers=None if attackers is None else read_attackers(attackers, network),
            pattern=None if pattern is None else checks.read_pattern(pattern, model),
            coordinates=_read_coordinates(coordinates, model),
            positions=_read_positions(positions, model, names),
            columns=read_columns(columns, names, model.sizes),
            log=read_layout(log),
        )

    def model_at(self, times: Any) -> Any:
        """The model with one step for each of these times. The prior holds at the first.

        A motion is discretised exactly for each step's length, which is taken in float64. A model
        with a plain `A` has no clock, so it is returned as it is, with a warning if the times are
        uneven.

        Args:
            times: Seconds in rising order, such as a log's `times`. They may repeat.

        Examples:
            >>> import jdkf
            >>> jdkf.load_scenario("tracking").model_at([1e9, 1e9 + 0.25, 1e9 + 2]).u.tolist()
            [0.0, 0.25, 1.75]
        """
        lengths = _step_lengths(times)
        if motion_of(self.model) is not None:
            return self.model.replace(u=lengths)
        self.model.require_steps(len(lengths))
        steps = lengths[1:]
        if steps.size and (abs(steps - np.median(steps)) > JITTER * np.median(steps)).any():
            _inputs.warn(
                f"The steps last from {steps.min():.6g} to {steps.max():.6g} s, but the model has "
                "no clock and takes them all alike. Give it a motion in place of A and Q."
            )
        return self.model


def _step_lengths(times: Any) -> np.ndarray:
    if _inputs.is_traced(times):
        raise ValueError("times cannot be traced. Give the lengths to model.replace(u=...).")
    if getattr(getattr(times, "dtype", None), "kind", "f") in "mM":
        raise ValueError("times must be seconds, such as a log's times, and not dates.")
    given = _inputs.as_vector(times, "times")
    if not given.size:
        raise ValueError("times is empty.")
    lengths = np.diff(given.astype(np.float64), prepend=float(given[0]))
    for step in np.flatnonzero(lengths < 0)[:1]:
        raise ValueError(f"times must not fall, but times[{step}] is before the one above it.")
    grain = np.spacing(abs(given).max()) if given.dtype == np.float32 else 0
    if given.size > 1 and grain > 0.01 * np.median(lengths[1:]):
        _inputs.warn(f"times is in float32, which has rounded it to {grain:.3g} s. Use float64.")
    return lengths


def usual_coordinates(model: AbstractModel) -> tuple[str, ...]:
    motion = motion_of(model)
    return motion.coordinates if motion else tuple(f"x{i}" for i in range(model.state_size))


def _read_coordinates(names: Any, model: AbstractModel) -> tuple[str, ...]:
    if names is None:
        return usual_coordinates(model)
    if not isinstance(names, list | tuple) or not all(n and isinstance(n, str) for n in names):
        raise ValueError(f"coordinates must be a list of names, not {names!r}.")
    read = tuple(map(_inputs.normal_form, names))
    if not len(read) == len(set(read)) == model.state_size:
        raise ValueError(
            f"coordinates has {len(set(read))} different names among {len(read)}, but the state "
            f"has {model.state_size} coordinates."
        )
    return read


def _read_positions(given: Any, model: AbstractModel, names: tuple[str, ...]) -> Any:
    if given is not None and len(given) != len(names):
        raise ValueError(f"There are {len(given)} positions, but {len(names)} nodes.")
    places: list[Any] = []
    for node, sensor in enumerate(sensors_of(model)):
        place: Any = sensor.position if isinstance(sensor, AbstractSensor) else None
        if place is None and given is not None and given[node] is not None:
            place = np.asarray(_inputs.as_vector(given[node], f"The position of {names[node]!r}"))
        places.append(None if place is None else tuple(map(float, place)))
    return tuple(places) if any(places) else None

"""A model with its network, and the plain fields that every file format reduces to."""

import dataclasses
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from jdkf import _inputs
from jdkf.core.checks import require_same_nodes
from jdkf.engine import errors
from jdkf.filters.partitioned import PartitionedFilter
from jdkf.model import Model
from jdkf.model.blocks import NodeBlocks
from jdkf.network import Network
from jdkf.privacy.transcript import read_attackers
from jdkf.scenarios import checks
from jdkf.scenarios.layout import Layout, Place, read_columns, read_layout

FORMAT, VERSION = "jdkf-scenario", 2
MODEL_KEYS = ("A", "Q", "C", "R", "x0", "P0", "b", "d")
REQUIRED_KEYS = MODEL_KEYS[:6]
NETWORK_KEYS = ("edges", "adjacency", "latency", "directed", "loss")
OTHER_KEYS = ("names", "steps", "parts", "attackers", "pattern")
NEWER_KEYS = ("pattern",)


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
        columns: For each node, the columns of a log that it reads: headers, or positions from 0.
        log: How its logs are laid out: the keys of the table [`[log]`](logs.md#options).

    Examples:
        >>> import jdkf
        >>> model = jdkf.Model(A=0.9, Q=1, C=[1, 2], R=[1, 1], x0=0, P0=1)
        >>> jdkf.Scenario(model, jdkf.Network.path(2)).names
        ('0', '1')
    """

    model: Model
    network: Network
    names: tuple[str, ...]
    truth: Model | None
    steps: int
    parts: tuple[tuple[int, ...], ...] | None
    attackers: tuple[int, ...] | None
    pattern: np.ndarray | None
    columns: tuple[tuple[Place, ...] | None, ...] | None
    log: Layout

    def __init__(
        self,
        model: Model,
        network: Network,
        names: Iterable[Any] | None = None,
        *,
        truth: Model | None = None,
        steps: int | None = None,
        parts: Any = None,
        attackers: Any = None,
        pattern: Any = None,
        columns: Any = None,
        log: Any = None,
    ) -> None:
        require_same_nodes(model, network)
        covered = [m.steps for m in (model, truth) if isinstance(m, Model) and m.steps]
        steps = _inputs.as_steps(min(covered, default=100) if steps is None else steps)
        errors.admit([], model, truth, steps)
        if parts is not None:
            PartitionedFilter(parts, fusion="bound").require_match(model)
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
            columns=read_columns(columns, names, model.sizes),
            log=read_layout(log),
        )


def build(fields: dict[str, Any]) -> Scenario:
    """From the keys above, with the truth's own fields under `truth`."""
    for key in REQUIRED_KEYS:
        if key not in fields:
            raise ValueError(f"The model has no {key}.")
    for C in (fields["C"], fields.get("truth", {}).get("C")):
        if isinstance(C, list) or np.ndim(C):
            checks.require_few(len(C), "nodes")
    model = Model(**{key: fields[key] for key in MODEL_KEYS if key in fields})
    options = {key: fields[key] for key in NETWORK_KEYS[2:] if key in fields}
    if ("edges" in fields) == ("adjacency" in fields):
        raise ValueError("The network needs either edges or adjacency, and not both.")
    checks.require_small_network(fields, model.num_nodes)
    if "edges" in fields:
        network = Network(model.num_nodes, fields["edges"], **options)
    else:
        network = Network.from_adjacency(fields["adjacency"], **options)
    try:
        truth = model.replace(**fields["truth"]) if fields.get("truth") else None
    except ValueError as error:
        raise ValueError(f"In the truth: {error}") from None
    others = {key: fields[key] for key in OTHER_KEYS if fields.get(key) is not None}
    if "parts" in others:
        others["parts"] = checks.read_parts(others["parts"], model)
    if "attackers" in others:
        checks.indices(others["attackers"], "attackers", "node", model.num_nodes)
    return Scenario(model, network, truth=truth, **others)


def describe(scenario: Scenario) -> dict[str, Any]:
    """The inverse of `build`. A value per node is a list of arrays."""

    def plain(model: Model) -> dict[str, Any]:
        values = {key: getattr(model, key) for key in MODEL_KEYS}
        return {
            key: _blocks(value) if isinstance(value, NodeBlocks) else np.asarray(value)
            for key, value in values.items()
        }

    def same(a: Any, b: Any) -> bool:
        if isinstance(a, list) and isinstance(b, list):
            return all(map(np.array_equal, a, b))
        return type(a) is type(b) and np.array_equal(a, b)

    network, fields = scenario.network, plain(scenario.model)
    if scenario.truth is not None:
        truth = plain(scenario.truth)
        changed = {key: value for key, value in truth.items() if not same(value, fields[key])}
        fields["truth"] = changed or {"b": truth["b"]}
    fields |= {"edges": network.edges, "latency": network.latency, "directed": network.directed}
    fields["loss"] = None if network.loss is None else np.asarray(network.loss)
    fields |= {key: getattr(scenario, key) for key in OTHER_KEYS}
    return {key: value for key, value in fields.items() if value is not None}


def version_of(fields: dict[str, Any]) -> int:
    """The oldest version that holds these fields, so that older releases read what they can."""
    return VERSION if any(key in fields for key in NEWER_KEYS) else 1


def _blocks(value: NodeBlocks) -> list[Any]:
    return list(jax.tree.map(np.asarray, value))

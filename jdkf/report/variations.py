"""What `jdkf compare --sweep` can vary in a scenario, and the cases that it makes of them."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jdkf import _inputs
from jdkf.core import checks
from jdkf.filters.consensus import ConsensusFilter
from jdkf.filters.information_weighted import InformationWeightedFilter
from jdkf.filters.intersection import IntersectionFilter
from jdkf.filters.sharing import MeasurementSharingFilter
from jdkf.network import Network
from jdkf.report import candidates, choice
from jdkf.report.sweep import Case
from jdkf.scenarios.scenario import Scenario
from jdkf.scenarios.words import suggestion

# Each quantity with its label.
QUANTITIES = {
    "rounds": "rounds",
    "loss": "link loss",
    "missing": "chance of a gap",
    "noise": "factor on R",
    "radius": "radius",
    "edges": "edges",
}
WITH_ROUNDS: dict[str, Callable[..., Any]] = {
    "consensus": ConsensusFilter,
    "ICF": InformationWeightedFilter,
    "intersection": IntersectionFilter,
    "sharing": MeasurementSharingFilter,
}
# These need no design, which would be done again for every case.
USUAL = ("central", "sharing", "diffusion", "ICF", "KCF", "intersection", "consensus", "local")
MOST_VALUES = 1000


def parse(text: str) -> tuple[str, tuple[float, ...]]:
    """`rounds=1,2,4`, or `rounds=1..10` for every whole number between."""
    quantity, _, listed = (part.strip() for part in text.partition("="))
    if quantity not in QUANTITIES:
        raise ValueError(
            f"Cannot sweep {quantity!r}.{suggestion(quantity, QUANTITIES)} Give one of "
            f"{', '.join(QUANTITIES)} with its values, as in --sweep rounds=1,2,4."
        )
    values: list[float] = []
    for word in listed.split(","):
        first, dots, last = word.partition("..")
        try:
            some: Any = range(int(first), int(last) + 1) if dots else [float(word)]
        except ValueError:
            some = []
        if not some or not 0 <= some[0] <= (math.inf if quantity == "rounds" else 1e300):
            whole = " A range with .. takes whole numbers, so list these." * bool(dots)
            raise ValueError(
                f"--sweep {quantity} needs numbers that are not negative, as in {quantity}=0.5,1 "
                f"or {quantity}=1..5, but it has {word!r}.{whole}"
            )
        values += some[: MOST_VALUES + 1]
    if len(values) > MOST_VALUES:
        raise ValueError(f"--sweep takes at most {MOST_VALUES:,} values.")
    return quantity, tuple(int(value) if value % 1 == 0 else value for value in values)


def cases(
    scenario: Scenario,
    missing: Any,
    quantity: str,
    values: tuple[float, ...],
    graphs: int,
    seed: int,
    wanted: list[str] | None,
    sizes: list[int],
) -> list[list[Case]]:
    """A row of `graphs` cases for each value. A usual filter that some case refuses is dropped."""
    points = []
    for value in values:
        try:
            varied = [_varied(scenario, quantity, value, (seed, i)) for i in range(graphs)]
        except ValueError as error:
            raise ValueError(f"At {quantity} = {value}: {error}") from None
        gaps = value if quantity == "missing" else missing
        rounds = checks.as_rounds(value) if quantity == "rounds" else None
        points += [(each, gaps, _makers(each, gaps, rounds, wanted, sizes)) for each in varied]
    made = [Case({}, each.model, each.truth, gaps) for each, gaps, _ in points]
    for name in points[0][2]:
        try:
            filters = [_admitted(makers, name, each) for each, _, makers in points]
        except ValueError as error:
            if wanted:
                raise ValueError(f"{name}: {error}") from None
            _inputs.warn(f"Skipped {name}: {error}")
            continue
        for case, filter_ in zip(made, filters, strict=True):
            case.filters[name] = filter_
    return [made[start : start + graphs] for start in range(0, len(made), graphs)]


def _admitted(makers: candidates.Makers, name: str, scenario: Scenario) -> Any:
    if name not in makers:
        raise ValueError("It does not apply at every value.")
    checks.admit(filter_ := makers[name](), scenario.model)
    return filter_


def _makers(
    scenario: Scenario, missing: Any, rounds: Any, wanted: list[str] | None, sizes: list[int]
) -> candidates.Makers:
    makers = candidates.defaults(scenario, missing or None, None, None, sizes)
    if rounds is not None:
        for name in WITH_ROUNDS.keys() & makers.keys():
            makers[name] = functools.partial(WITH_ROUNDS[name], scenario.network, rounds=rounds)
    if wanted:
        return choice.some(wanted, makers, scenario)
    if rounds is None and (special := candidates.special(scenario)):
        return candidates.given(special)
    usual = [name for name in USUAL if rounds is None or name in ("central", *WITH_ROUNDS)]
    usual += [f"WDKF sending {size}" for size in sizes]
    return {name: makers[name] for name in usual if name in makers}


def _varied(scenario: Scenario, quantity: str, value: float, seed: tuple[int, int]) -> Scenario:
    fields, network = dict(vars(scenario)), scenario.network
    if quantity == "loss":
        fields["network"] = network.replace(loss=value)
    elif quantity == "noise":
        for role in ("model", "truth"):
            if (model := fields[role]) is not None:
                fields[role] = model.replace(R=jax.tree.map(lambda R: value * R, model.R))
    elif quantity == "radius":
        positions: Any = scenario.positions
        if positions is None or None in positions or len(set(map(len, positions))) > 1:
            raise ValueError(
                "Every node needs a position, of one length. Sweep edges for random graphs."
            )
        fields["network"] = Network.from_positions(positions, value, **_options(network))
    elif quantity == "edges":
        edges = random_edges(network.num_nodes, value, np.random.default_rng(seed))
        fields["network"] = Network(network.num_nodes, edges, **_options(network))
    return Scenario(**fields)


def _options(network: Network) -> dict[str, Any]:
    """What other links inherit."""
    losses = [None] if network.loss is None else np.unique(network.loss).tolist()
    if len(losses) > 1:
        raise ValueError("The links differ in their loss, so new ones need --link-loss.")
    return {"latency": network.latency, "loss": losses[0]}


def random_edges(nodes: int, count: Any, random: np.random.Generator) -> np.ndarray:
    """A connected graph: a random tree, and further edges with equal chances."""
    most = nodes * (nodes - 1) // 2
    if count % 1 or not nodes - 1 <= count <= most:
        raise ValueError(f"A connected graph of {nodes} nodes has {nodes - 1} to {most} edges.")
    order = random.permutation(nodes)
    tree = np.sort(np.c_[order[1:], order[random.integers(np.arange(1, nodes))]])
    rank = random.random((nodes, nodes))
    rank[*tree.T] = -1
    pairs = np.column_stack(np.triu_indices(nodes, 1))
    return pairs[np.sort(np.argsort(rank[*pairs.T])[:count])]

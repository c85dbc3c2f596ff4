"""The plain fields that every file format reduces a scenario to."""

from typing import Any

import numpy as np

from jdkf.model import Model
from jdkf.model.base import AbstractModel
from jdkf.network import Network
from jdkf.scenarios import checks
from jdkf.scenarios.models import (
    MODEL_KEYS,
    MOTION_KEYS,
    SENSOR_KEYS,
    STEP_KEYS,
    build_model,
    describe_model,
)
from jdkf.scenarios.scenario import Scenario, usual_coordinates

FORMAT, VERSION = "jdkf-scenario", 2
NETWORK_KEYS = ("edges", "adjacency", "latency", "directed", "loss")
OTHER_KEYS = ("names", "steps", "parts", "attackers", "pattern")
TRUTH_KEYS = (*MODEL_KEYS, *MOTION_KEYS, "position")
# What only TOML holds.
TEXT_KEYS = (*MOTION_KEYS, *SENSOR_KEYS, "angles", "coordinates", "columns", "log")


def build(fields: dict[str, Any]) -> Scenario:
    """From the keys above, with the truth's own fields under `truth`."""
    for C in (fields.get("C", []), fields.get("truth", {}).get("C", [])):
        if isinstance(C, list) or np.ndim(C):
            checks.require_few(len(C), "nodes")
    model = build_model(fields)
    options = {key: fields[key] for key in NETWORK_KEYS[2:] if key in fields}
    if ("edges" in fields) == ("adjacency" in fields):
        raise ValueError("The network needs either edges or adjacency, and not both.")
    checks.require_small_network(fields, model.num_nodes)
    if "edges" in fields:
        network = Network(model.num_nodes, fields["edges"], **options)
    else:
        network = Network.from_adjacency(fields["adjacency"], **options)
    try:
        truth = _build_truth(model, fields, fields["truth"]) if fields.get("truth") else None
    except ValueError as error:
        raise ValueError(f"In the truth: {error}") from None
    keys = (*OTHER_KEYS, "coordinates", "columns", "log")
    others = {key: fields[key] for key in keys if fields.get(key) is not None}
    if "parts" in others:
        others["parts"] = checks.read_parts(others["parts"], model)
    if "attackers" in others:
        checks.indices(others["attackers"], "attackers", "node", model.num_nodes)
    return Scenario(model, network, truth=truth, positions=fields.get("position"), **others)


def _build_truth(model: AbstractModel, fields: dict[str, Any], own: dict[str, Any]) -> Any:
    if isinstance(model, Model) and own.keys() <= set(MODEL_KEYS):
        return model.replace(**own)
    if "position" in own:
        if not isinstance(own["position"], list) or len(own["position"]) != model.num_nodes:
            raise ValueError("position needs an entry for each node, with [] for none.")
        own = own | {"position": [place if np.size(place) else None for place in own["position"]]}
    return build_model(_inherited(fields, own) | own)


def _inherited(fields: dict[str, Any], own: dict[str, Any]) -> dict[str, Any]:
    """A truth that moves in another way takes no more of the model's way than its `dt`."""
    if "motion" in own:
        return {k: v for k, v in fields.items() if k == "dt" or k not in STEP_KEYS + MOTION_KEYS}
    return {k: v for k, v in fields.items() if "A" not in own or k not in MOTION_KEYS}


def describe(scenario: Scenario) -> dict[str, Any]:
    """The inverse of `build`. A value per node is a list."""
    network, fields = scenario.network, describe_model(scenario.model)
    if scenario.truth is not None:
        fields["truth"] = _differences(describe_model(scenario.truth), fields)
    fields |= {"edges": network.edges, "latency": network.latency, "directed": network.directed}
    fields["loss"] = None if network.loss is None else np.asarray(network.loss)
    fields |= {key: getattr(scenario, key) for key in (*OTHER_KEYS, "columns")}
    fields["sizes"] = scenario.model.sizes
    fields |= {"position": scenario.positions, "log": scenario.log.given() or None}
    if scenario.coordinates != usual_coordinates(scenario.model):
        fields["coordinates"] = scenario.coordinates
    return {key: value for key, value in fields.items() if value is not None}


def _differences(truth: dict[str, Any], model: dict[str, Any]) -> dict[str, Any]:
    way: dict[str, Any] = {key: truth[key] for key in ("motion", "A") if key in truth}
    model = model if truth.get("motion") == model.get("motion") else _inherited(model, way)
    own = {key: value for key, value in truth.items() if not same(value, model.get(key))}
    for key in sorted((own.keys() - set(TRUTH_KEYS)) | (model.keys() - truth.keys())):
        raise ValueError(f"In a file the truth cannot differ from the model in {key}.")
    if "position" in own:
        own["position"] = [[] if place is None else place for place in own["position"]]
    return own or {"x0": truth["x0"]}


def same(a: Any, b: Any) -> bool:
    """Whether two fields have the same form and numbers."""
    if isinstance(a, list) and isinstance(b, list):
        return len(a) == len(b) and all(map(same, a, b))
    return isinstance(a, list) == isinstance(b, list) and np.array_equal(a, b)


def text_only(fields: dict[str, Any]) -> list[str]:
    """The keys among these fields that only TOML holds."""
    return [key for key in TEXT_KEYS if key in fields or key in fields.get("truth", ())]


def version_of(fields: dict[str, Any]) -> int:
    """The oldest version that holds these fields, so that older releases read what they can."""
    return VERSION if "pattern" in fields or text_only(fields) else 1

"""Reading a scenario from TOML, however the editor saved it."""

import re
import tomllib
from typing import Any

from jdkf import _files, _inputs
from jdkf.scenarios import checks, text
from jdkf.scenarios.fields import FORMAT, NETWORK_KEYS, TRUTH_KEYS, VERSION
from jdkf.scenarios.models import MODEL_KEYS, MOTION_KEYS
from jdkf.scenarios.words import require_known, suggestion

MOST_BYTES = 2**25
TOP_KEYS = ("version", "steps", "pattern", "model", "network", "truth", "log", "node")
OF_MODEL = (*MOTION_KEYS, "coordinates", *(key for key in MODEL_KEYS if key != "C"), "angles")
# A node's keys, and the fields that list them for all nodes.
OF_NODE = {key: key for key in ("sensor", "position", "reach")} | {"coordinates": "sees"}
OF_NODE |= {"C": "C", "R": "R", "d": "d", "part": "parts", "columns": "columns"}
NODE_KEYS = ("name", *OF_NODE, "attacker")
KEY = r"""(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')"""
# The parser's memory grows with the square of the number of dots in a key.
DOTTED = re.compile(rf"(?m)^[ \t\[]*+(?:{KEY}[ \t]*+\.[ \t]*+){{50}}")
SAVE = "Save the file as UTF-8."


def read(content: bytes) -> dict[str, Any]:
    source, guesses = text.decode(content), text.Guesses(SAVE)
    stray = bool(text.STRAY.search(source))
    if DOTTED.search(source):
        raise ValueError("Its keys are nested too deeply.")
    try:
        document = tomllib.loads(source)
        document = guesses.settle(document) if stray else document
        _refuse_booleans(document, "")
    except tomllib.TOMLDecodeError as error:
        spaced = "\xa0" in source or "\udca0" in source
        hint = " It holds a no-break space; use a plain one." * spaced + f" {SAVE}" * stray
        raise ValueError(f"It is not valid TOML: {error}.{hint}") from None
    except RecursionError:
        raise ValueError("Its brackets are nested too deeply.") from None
    _files.require_format(document, FORMAT, VERSION)
    require_known(document, TOP_KEYS, "the file")
    fields = _table(document.get("model"), OF_MODEL, "[model]")
    fields |= _table(document.get("network"), NETWORK_KEYS, "[network]")
    fields["truth"] = _table(document.get("truth", {}), TRUTH_KEYS, "[truth]")
    fields |= {key: document.get(key) for key in ("steps", "pattern", "log")}
    if not isinstance(document.get("node"), list) or not document["node"]:
        raise ValueError("It needs a [[node]] table for each node, with double brackets.")
    checks.require_few(len(document["node"]), "nodes")
    nodes = [_table(node, NODE_KEYS, f"[[node]] {i}") for i, node in enumerate(document["node"])]
    fields |= _gather(nodes, fields)
    if isinstance(fields.get("edges"), list):
        number = {name: i for i, name in enumerate(fields["names"])}
        fields["edges"] = [_edge(edge, number) for edge in fields["edges"]]
    return fields | {"warnings": guesses.warnings()}


def _table(table: Any, known: Any, where: str) -> dict[str, Any]:
    if not isinstance(table, dict):
        raise ValueError(f"The table {where} is missing.")
    require_known(table, known, where)
    return dict(table)


def _refuse_booleans(value: Any, key: str) -> None:
    flag = key in ("directed", "attacker", "day_first")
    if isinstance(value, dict):
        for inner, item in value.items():
            _refuse_booleans(item, inner)
    elif isinstance(value, list) and not flag:
        for item in value:
            _refuse_booleans(item, key)
    elif isinstance(value, bool) != flag and key not in ("adjacency", "pattern"):
        raise ValueError(f"{key} must {'be' if flag else 'not hold'} true or false.")


def _gather(nodes: list[dict[str, Any]], fields: dict[str, Any]) -> dict[str, Any]:
    for i, node in enumerate(nodes):
        if not isinstance(node.setdefault("name", str(i)), str):
            raise ValueError(f"The name of [[node]] {i} must be text in quotes.")
        if "C" not in node and node.get("sensor", "linear") == "linear":
            raise ValueError(
                f'Node {node["name"]!r} has no C. Give one, or a sensor such as "range". For a '
                "relay, write C = []."
            )
        node.setdefault("C", [])
    gathered: dict[str, Any] = {}
    for key, target in OF_NODE.items():
        if any(key in node for node in nodes):
            if target in fields:
                raise ValueError(f"{key} is set both in [model] and in a [[node]].")
            for node in nodes:
                measures = node["C"] != [] or node.get("sensor", "linear") != "linear"
                if key not in node and (key == "part" or (key == "R" and measures)):
                    raise ValueError(f"Node {node['name']!r} has no {key}, but other nodes do.")
            gathered[target] = [node.get(key) for node in nodes]
    gathered["names"] = _inputs.as_names([node["name"] for node in nodes], len(nodes))
    gathered["attackers"] = [i for i, node in enumerate(nodes) if node.get("attacker")] or None
    return gathered


def _edge(edge: Any, number: dict[str, int]) -> list[Any]:
    if not isinstance(edge, list) or len(edge) != 2:
        raise ValueError(f"An edge must be a pair of nodes, not {edge!r}.")
    ends = []
    for end in edge:
        name = _inputs.normal_form(end)
        if isinstance(end, str) and name not in number:
            hint = suggestion(name, number)
            raise ValueError(f"The edge {edge} names node {end!r}, which does not exist.{hint}")
        if not isinstance(end, str) and number.get(name, end) != end:
            raise ValueError(
                f"In the edge {edge}, {end} could be a position or the node named {name!r}. "
                "Put names in quotes."
            )
        ends.append(number[name] if isinstance(end, str) else end)
    return ends

"""Scenarios as TOML, however the editor saved it."""

import json
import re
import tomllib
from typing import Any

import jax
import numpy as np

from jdkf import _files, _inputs
from jdkf.scenarios import checks, scenario, text
from jdkf.scenarios.scenario import MODEL_KEYS, NETWORK_KEYS
from jdkf.scenarios.words import require_known, suggestion

MOST_BYTES = 2**25
TOP_KEYS = ("version", "steps", "pattern", "model", "network", "truth", "node")
NODE_KEYS = ("name", "C", "R", "d", "part", "attacker")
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
    _files.require_format(document, scenario.FORMAT, scenario.VERSION)
    require_known(document, TOP_KEYS, "the file")
    fields = _table(document.get("model"), [key for key in MODEL_KEYS if key != "C"], "[model]")
    fields |= _table(document.get("network"), NETWORK_KEYS, "[network]")
    fields["truth"] = _table(document.get("truth", {}), MODEL_KEYS, "[truth]")
    fields |= {key: document.get(key) for key in ("steps", "pattern")}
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
    flag = key in ("directed", "attacker")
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
        if "C" not in node:
            raise ValueError(f"Node {node['name']!r} has no C. For a relay, write C = [].")
    gathered: dict[str, Any] = {}
    for key, target in {"C": "C", "R": "R", "d": "d", "part": "parts"}.items():
        if any(key in node for node in nodes):
            if key in fields:
                raise ValueError(f"{key} is set both in [model] and in a [[node]].")
            for node in nodes:
                if key not in node and (key == "part" or (key == "R" and node["C"] != [])):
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


def write(fields: dict[str, Any]) -> bytes:
    # A number takes three bytes at least, and spelling them all out takes long.
    numbers = sum(np.size(leaf) for leaf in jax.tree.leaves([fields[key] for key in "ACQR"]))
    _files.require_size("As TOML, the scenario", 3 * numbers, MOST_BYTES)
    names, blocks = fields["names"], isinstance(fields["R"], list)
    model = {key: fields[key] for key in MODEL_KEYS if not isinstance(fields[key], list)}
    network = {key: fields[key] for key in NETWORK_KEYS if key in fields}
    network["edges"] = [[names[a], names[b]] for a, b in fields["edges"]]
    top = {"version": scenario.version_of(fields), "steps": fields["steps"]}
    top |= {"pattern": fields["pattern"].astype(np.uint8)} if "pattern" in fields else {}
    tables: list[tuple[str, Any]] = [("", top)]
    tables += [
        ("[model]", {k: v for k, v in model.items() if k not in "bd" or v.ndim > 1 or v.any()})
    ]
    tables += [("[network]", network)] + [("[truth]", fields.get("truth"))] * ("truth" in fields)
    for i, name in enumerate(names):
        node = {"name": name, "C": fields["C"][i]} | ({"R": fields["R"][i]} if blocks else {})
        node |= {"part": fields["parts"][i]} if "parts" in fields else {}
        tables.append(
            ("[[node]]", node | ({"attacker": True} if i in fields.get("attackers", ()) else {}))
        )
    sections = (
        "\n".join([header, *(f"{key} = {_value(value)}" for key, value in table.items())]).strip()
        for header, table in tables
    )
    return ("\n\n".join(sections) + "\n").encode()


def _value(value: Any, indent: str = "") -> str:
    if isinstance(value, str | bool):
        return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
    if not isinstance(value, list | tuple | np.ndarray):
        return str(value)
    if getattr(value, "size", len(value)) == 0 or not isinstance(value[0], list | np.ndarray):
        return f"[{', '.join(map(_value, value if np.size(value) else []))}]"
    rows = "".join(f"{indent}  {_value(row, indent + '  ')},\n" for row in value)
    return f"[\n{rows}{indent}]"

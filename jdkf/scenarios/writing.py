"""Writing a scenario as TOML: afresh, or into the text that it came from."""

import json
from typing import Any

import jax
import numpy as np

from jdkf import _files
from jdkf.scenarios import text
from jdkf.scenarios.fields import NETWORK_KEYS, version_of
from jdkf.scenarios.toml import MOST_BYTES, OF_MODEL, OF_NODE

# A table's name, its place among those of that name, and the text of each of its values.
Tables = dict[tuple[str, int], dict[str, str]]


def write(fields: dict[str, Any]) -> bytes:
    # A number takes three bytes at least, and spelling them all out takes long.
    numbers = sum(np.size(leaf) for leaf in jax.tree.leaves([fields.get(key) for key in "ACQR"]))
    _files.require_size("As TOML, the scenario", 3 * numbers, MOST_BYTES)
    sections = []
    for (name, _), table in _tables(fields).items():
        header = {"": [], "node": ["[[node]]"]}.get(name, [f"[{name}]"])
        sections.append("\n".join([*header, *(f"{key} = {value}" for key, value in table.items())]))
    return ("\n\n".join(sections) + "\n").encode()


def amend(content: bytes, old: dict[str, Any], new: dict[str, Any]) -> bytes:
    """The file of `old` with the values that differ in `new`. Comments and order stay."""
    import tomlkit

    document: Any = tomlkit.parse(text.as_windows(text.decode(content)))
    before, after = _tables(old), _tables(new)
    for (name, place), values in after.items():
        earlier = before.get((name, place), {})
        if values == earlier:
            continue
        table = document[name][place] if name == "node" else document[name] if name else document
        for key in earlier.keys() - values.keys():
            table.pop(key, None)
        for key in (key for key in values if values[key] != earlier.get(key)):
            # R and d may stand in [model] or in the nodes, but not in both.
            if (
                name == "node"
                and key in ("R", "d")
                and document["model"].pop(key, None) is not None
            ):
                for (other, node), own in after.items():
                    if other == "node" and key in own:
                        document["node"][node][key] = tomlkit.value(own[key])
            if name == "model" and key in ("R", "d"):
                for node in document["node"]:
                    node.pop(key, None)
            table[key] = tomlkit.value(values[key])
    return tomlkit.dumps(document).encode()


def _tables(fields: dict[str, Any]) -> Tables:
    names, fields = fields["names"], _by_node(fields)
    top = {"version": version_of(fields), "steps": fields["steps"]}
    top |= {"pattern": fields["pattern"].astype(np.uint8)} if "pattern" in fields else {}
    model = {k: fields[k] for k in OF_MODEL if k in fields and not isinstance(fields[k], list)}
    network = {key: fields[key] for key in NETWORK_KEYS if key in fields}
    network["edges"] = [[names[a], names[b]] for a, b in fields["edges"]]
    tables = {("", 0): top, ("model", 0): model, ("network", 0): network}
    tables |= {(name, 0): fields[name] for name in ("log", "truth") if name in fields}
    each = {k: fields[f] for k, f in OF_NODE.items() if isinstance(fields.get(f), list | tuple)}
    attackers = set(fields.get("attackers", ()))
    for i, name in enumerate(names):
        node = {"name": name} | {key: all_[i] for key, all_ in each.items() if all_[i] is not None}
        node = {key: value for key, value in node.items() if key != "C" or "sensor" not in node}
        tables["node", i] = node | ({"attacker": True} if i in attackers else {})
    return {at: {key: _value(v) for key, v in table.items()} for at, table in tables.items()}


def _by_node(fields: dict[str, Any]) -> dict[str, Any]:
    """With what belongs to a node as a list, without offsets of zero, and in the short forms."""
    fields = {k: v for k, v in fields.items() if k not in ("b", "d") or v.ndim > 1 or v.any()}
    fields |= {key: _variances(fields[key]) for key in ("Q", "P0") if key in fields}
    fields |= {k: fields[k].flat[0] for k in ("A", "Q", "P0") if _is_number(fields.get(k))}
    if isinstance(fields["R"], list):
        fields["R"] = [_single(_variances(block)) for block in fields["R"]]
    if "d" in fields and fields["d"].ndim == 1:
        fields["d"] = [_single(d) for d in np.split(fields["d"], np.cumsum(fields["sizes"])[:-1])]
    return fields


def _is_number(matrix: Any) -> bool:
    return np.shape(matrix) in ((1,), (1, 1))


def _variances(cov: np.ndarray) -> np.ndarray:
    diagonal = cov.ndim == 2 and np.count_nonzero(cov) == np.count_nonzero(cov.diagonal())
    return cov.diagonal() if diagonal else cov


def _single(array: np.ndarray) -> Any:
    return None if not array.size else array[0] if array.shape == (1,) else array


def _value(value: Any, indent: str = "") -> str:
    if isinstance(value, str | bool):
        return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
    if not isinstance(value, list | tuple | np.ndarray) or getattr(value, "ndim", 1) == 0:
        return str(value)
    if getattr(value, "size", len(value)) == 0:
        return "[]"
    if not isinstance(value[0], list | np.ndarray):
        return f"[{', '.join(map(_value, value))}]"
    rows = "".join(f"{indent}  {_value(row, indent + '  ')},\n" for row in value)
    return f"[\n{rows}{indent}]"

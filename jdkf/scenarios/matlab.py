"""Scenarios in MATLAB's `.mat`.

The file follows MATLAB's habits: cell arrays hold a value per node, time is the last axis, `[]`
stands for nothing, and nodes and coordinates are counted from 1. So do the messages about it.
"""

import difflib
import io
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from jdkf import _files, _inputs
from jdkf._inputs import terms
from jdkf.scenarios import arrays, checks, matfile, text
from jdkf.scenarios.arrays import KEYS, TRUTH
from jdkf.scenarios.fields import FORMAT, VERSION, version_of
from jdkf.scenarios.matfile import Other, Text
from jdkf.scenarios.models import REQUIRED_KEYS

COUNTED = ("edges", "attackers", "parts")
# By the class that was found, and whether text was wanted.
CURES = {
    ("string", True): "{0} = cellstr({0})",
    ("categorical", True): "{0} = cellstr({0})",
    ("table", False): "{0} = table2array({0})",
    ("graph", False): "MATLAB's function adjacency",
    ("digraph", False): "MATLAB's function adjacency",
}


def read(content: bytes) -> dict[str, Any]:
    found = matfile.variables(content)
    ignored = [name for name in found if name not in (*KEYS, "format", "version")]
    _refuse_near_misses(ignored, set(found))
    values = {name: unpack() for name, unpack in found.items() if name not in ignored}
    guesses = text.Guesses("Save the file with save(filename, '-v7').")
    stamp: dict[str, Any] = {key: values.pop(key) for key in ("format", "version") if key in values}
    stamp = {k: guesses.settle(v.rows) if isinstance(v, Text) else v for k, v in stamp.items()}
    _files.require_format(stamp, FORMAT, VERSION)
    if missing := [key for key in REQUIRED_KEYS if key not in values]:
        only = f" It holds only {text.listed(ignored, 20)}." * bool(ignored and not values)
        cure = " Save the fields of a struct s with save(filename, '-struct', 's')." * bool(only)
        raise ValueError(f"The model has no {', '.join(missing)}.{only}{cure}")
    cells = {key.removeprefix(TRUTH) for key, value in values.items() if isinstance(value, list)}
    fields = {}
    with terms.matlab(cells):
        for key, value in values.items():
            value = _names(value, guesses) if key == "names" else _numbers(key, value, key)
            if key in (*REQUIRED_KEYS, "edges") or not _is_empty(value):
                fields[key] = value
        if "adjacency" in fields and _is_empty(fields.get("edges", [0])):
            del fields["edges"]
        fields = arrays.finish(fields)
    fields.setdefault("names", range(1, len(fields["C"]) + 1))
    notes = [f"Ignored variables that are no part of a scenario: {text.listed(ignored, 50)}."]
    return fields | {"cells": cells, "warnings": notes * bool(ignored) + guesses.warnings()}


def _refuse_near_misses(ignored: list[str], present: set[str]) -> None:
    """Refuse a name that looks like a slip for a key that the file lacks."""
    keys = {key.lower(): key for key in KEYS}
    for name in ignored:
        word = name.lower().replace("true_", TRUTH)
        near = difflib.get_close_matches(word, keys, n=1, cutoff=0.8)
        near += [key for key in keys if len(key) > 3 and sorted(key) == sorted(word)]
        # A state-space workspace has a B and a D of its own.
        if near and keys[near[0]] not in present and name not in ("B", "D"):
            raise ValueError(
                f"Unknown variable {name!r}. Did you mean {keys[near[0]]!r}? If not, run "
                f"clear {name} before you save."
            )


def _is_empty(value: Any) -> bool:
    return not value if isinstance(value, list) else 0 in value.shape


def _refuse_class(value: Any, name: str, wanted: str) -> None:
    if isinstance(value, Other):
        how = CURES.get((value.kind, name == "names"), "").format(name)
        cure = f" Convert it with {how}." * bool(how)
        raise ValueError(f"{name} is a {value.kind} array, but it must be {wanted}.{cure}")


def _names(value: Any, guesses: text.Guesses) -> list[str]:
    def rows(item: Any, name: str) -> list[str]:
        _refuse_class(item, name, "a cell array of char vectors")
        if isinstance(item, Text):
            return guesses.settle(item.rows)
        if isinstance(item, list):
            return [row for inner in item for row in rows(inner, name)]
        if scipy.sparse.issparse(item) or item.size > checks.MOST["nodes"]:
            raise ValueError(f"{name} must hold text, with one name for each node.")
        return [f"{number:.15g}" for number in item.ravel().tolist()]

    if isinstance(value, list):
        return ["".join(rows(item, "names")) for item in value]
    return [row.rstrip(" \0") for row in rows(value, "names")]


def _numbers(key: str, value: Any, name: str) -> Any:
    """`value` in Python's layout. `name` says which cell of the variable `key` it is."""
    _refuse_class(value, name, "real numbers")
    if isinstance(value, list):
        items = [_numbers(key, item, f"{name}{{{i + 1}}}") for i, item in enumerate(value)]
        offsets = key.removeprefix(TRUTH) == "d"
        return [None if offsets and _is_empty(item) else item for item in items]
    if isinstance(value, Text):
        if any(value.rows):
            raise ValueError(f"{name} is text, but it must be real numbers.")
        value = np.zeros((0, 0))
    if key == name == "adjacency" and scipy.sparse.issparse(value):
        return value
    arrays.count_widening(key, value)
    array = _inputs.as_array(value, name)
    if key in COUNTED:
        return _from_one(key, array, name)
    if key.removeprefix(TRUTH) in ("b", "d"):
        return array.T
    if key == "loss" and 1 in array.shape:
        return np.squeeze(array)
    return np.moveaxis(array, -1, 0) if array.ndim == 3 else array


def _from_one(key: str, array: np.ndarray, name: str) -> np.ndarray:
    if array.dtype == bool and key != "edges":
        if array.size == max(array.shape):
            return np.flatnonzero(array)
        raise ValueError(f"{name} is a logical matrix. List the numbers instead, as find does.")
    if (array < 1).any():
        raise ValueError(f"{name} holds {array.min():g}, but a .mat file counts from 1.")
    return array - 1 if key == "edges" else np.atleast_1d(np.squeeze(array - 1))


def write(fields: dict[str, Any]) -> bytes:
    values = {
        k: _to_matlab(k, value) for k, value in arrays.flatten(fields).items() if k != "sizes"
    }
    content = io.BytesIO()
    stamp = {"format": FORMAT, "version": version_of(fields)}
    scipy.io.savemat(content, stamp | values)
    return content.getvalue()


def _to_matlab(key: str, value: Any) -> Any:
    if isinstance(value, list | tuple) and key != "attackers":
        cells = np.empty(len(value), object)
        for i, item in enumerate(value):
            cells[i] = item if key == "names" else _to_matlab(key, np.asarray(item))
        return cells
    array = np.asarray(value)
    if key in COUNTED:
        return array + 1.0
    if key.removeprefix(TRUTH) in ("b", "d", "x0"):
        return np.atleast_2d(array).T
    return np.moveaxis(array, 0, -1) if array.ndim == 3 else array

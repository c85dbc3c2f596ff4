"""Scenarios as named arrays: NumPy's `.npz`, and what MATLAB's `.mat` shares with it."""

from typing import Any

import numpy as np

from jdkf import _files, _inputs
from jdkf._inputs import room, terms
from jdkf.scenarios import checks, text
from jdkf.scenarios.fields import FORMAT, NETWORK_KEYS, OTHER_KEYS, VERSION
from jdkf.scenarios.models import MODEL_KEYS
from jdkf.scenarios.words import require_known

TRUTH = "truth_"
KEYS = (*MODEL_KEYS, *NETWORK_KEYS, *OTHER_KEYS, *(TRUTH + key for key in MODEL_KEYS), "sizes")
NPZ_KEYS = (*KEYS, "R_blocks", "truth_R_blocks", "part_sizes")


def flatten(fields: dict[str, Any]) -> dict[str, Any]:
    truth = {TRUTH + key: value for key, value in fields.get("truth", {}).items()}
    return {key: value for key, value in fields.items() if key != "truth"} | truth


def count_widening(key: str, array: Any) -> None:
    """Small integers pack well, and then become floats."""
    if isinstance(array, np.ndarray) and array.itemsize < 4 and key not in ("adjacency", "pattern"):
        room.require(key, array.shape, array.nbytes // 8)


def finish(arrays: dict[str, Any]) -> dict[str, Any]:
    for key in {"latency", "steps", "directed"} & arrays.keys():
        if np.size(arrays[key]) != 1:
            raise ValueError(f"{key} must be one number.")
        value = np.ravel(arrays[key]).tolist()[0]
        if key == "directed" and value not in (0, 1):
            raise ValueError(f"directed must be true or false, not {value!r}.")
        arrays[key] = bool(value) if key == "directed" else value
    sizes = arrays.pop("sizes", None)
    for key in sorted({"C", "truth_C"} & arrays.keys()):
        arrays[key] = _per_node(key, arrays, sizes)
    truth = [key for key in arrays if key.startswith(TRUTH)]
    return arrays | {"truth": {key.removeprefix(TRUTH): arrays[key] for key in truth}}


def _per_node(key: str, arrays: dict[str, Any], sizes: Any) -> Any:
    C = arrays[key]
    if isinstance(C, list):
        if sizes is None:
            return C
        rows = [np.atleast_2d(block).shape[-2] * (np.size(block) > 0) for block in C]
        if np.array_equal(np.ravel(sizes), rows):
            return C
        # Otherwise each cell has to be the stacked matrix of one step.
        if len({np.shape(block) for block in C}) != 1:
            raise ValueError(f"sizes does not match the rows in the cells of {key}. Leave it out.")
    if sizes is not None:
        return _split(np.atleast_2d(C), sizes, -2, key, "sizes")
    if C.ndim > 2:
        return C
    alone = np.size(arrays.get("edges", 0)) == 0 or np.shape(arrays.get("adjacency", 0)) == (1, 1)
    if alone or (C.size,) == (np.shape(arrays.get("A", 0))[-1:] or (1,)):
        return [C]
    cells = f"Make it a cell array with a matrix per node, such as num2cell({key}, 2), or add"
    raise ValueError(
        f"{key} is one matrix of {terms.shape(C.shape)}, which does not say which rows belong to "
        f"which node. {terms.either('Add', cells)} a vector sizes with each node's number of rows."
    )


def _split(array: np.ndarray, sizes: Any, axis: int, name: str, by: str) -> list[np.ndarray]:
    checks.require_few(np.size(sizes), "nodes")
    counts = [_inputs.as_count(size, by, 0) for size in np.ravel(sizes).tolist()]
    if sum(counts) != array.shape[axis]:
        raise ValueError(f"{by} adds up to {sum(counts)}, but {name} has {array.shape[axis]} rows.")
    return np.split(array, np.cumsum(counts)[:-1], axis)


def from_npz(arrays: dict[str, Any]) -> dict[str, Any]:
    _files.require_format(arrays, FORMAT, VERSION)
    require_known(arrays, NPZ_KEYS, "the file")
    for key, array in arrays.items():
        count_widening(key, array)
    for key in {"R_blocks", "truth_R_blocks"} & arrays.keys():
        dense = key.removesuffix("_blocks")
        if dense in arrays or "sizes" not in arrays:
            raise ValueError(f"{key} needs sizes, and takes the place of {dense}.")
        blocks = _split(np.atleast_2d(arrays.pop(key)), arrays["sizes"], -2, key, "sizes")
        arrays[dense] = [block[..., : block.shape[-2]] for block in blocks]
    if "part_sizes" in arrays:
        joined = np.ravel(arrays.get("parts", []))
        arrays["parts"] = _split(joined, arrays.pop("part_sizes"), 0, "parts", "part_sizes")
    guesses = text.Guesses("Save the names as str.")
    if "names" in arrays:
        checks.require_few(arrays["names"].size, "nodes")
        arrays["names"] = guesses.settle(np.ravel(arrays["names"]).tolist())
    return finish(arrays) | {"warnings": guesses.warnings()}


def to_npz(fields: dict[str, Any]) -> dict[str, Any]:
    arrays, sizes = flatten(fields), fields["sizes"]
    for key in {"C", "truth_C"} & arrays.keys():
        arrays[key] = np.concatenate(arrays[key], -2)
    for key in ("R", "truth_R"):
        if isinstance(arrays.get(key), list):
            blocks = arrays.pop(key)
            pads = ([(0, 0)] * (b.ndim - 1) + [(0, max(sizes) - b.shape[-1])] for b in blocks)
            arrays[key + "_blocks"] = np.concatenate(list(map(np.pad, blocks, pads)), -2)
    if "parts" in arrays:
        arrays["part_sizes"] = [len(part) for part in arrays["parts"]]
        arrays["parts"] = np.concatenate(arrays["parts"])
    return arrays

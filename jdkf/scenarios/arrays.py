"""Scenarios as named arrays, in NumPy's `.npz` and MATLAB's `.mat`.

A `.mat` file follows MATLAB's habits: cell arrays hold a value per node, time is the last axis,
and nodes and coordinates are counted from 1.
"""

import io
import struct
import warnings
import zlib
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from jdkf import _files, _inputs
from jdkf.scenarios import scenario
from jdkf.scenarios.scenario import MODEL_KEYS, NETWORK_KEYS, OTHER_KEYS

TRUTH = "truth_"
KEYS = (*MODEL_KEYS, *NETWORK_KEYS, *OTHER_KEYS, *(TRUTH + key for key in MODEL_KEYS), "sizes")
NPZ_KEYS = (*KEYS, "R_blocks", "truth_R_blocks", "part_sizes")
COUNTED = ("edges", "attackers", "parts")


def flatten(fields: dict[str, Any]) -> dict[str, Any]:
    truth = fields.pop("truth", {})
    return fields | {TRUTH + key: value for key, value in truth.items()}


def _finish(arrays: dict[str, Any]) -> dict[str, Any]:
    for key in {"latency", "steps", "directed"} & arrays.keys():
        if np.size(arrays[key]) != 1:
            raise ValueError(f"{key} must be one number.")
        value = np.ravel(arrays[key]).tolist()[0]
        arrays[key] = bool(value) if key == "directed" and value in (0, 1) else value
    if "sizes" in arrays:
        sizes = arrays.pop("sizes")
        for key in {"C", "truth_C"} & arrays.keys():
            arrays[key] = _split(np.atleast_2d(arrays[key]), sizes, -2, key, "sizes")
    truth = [key for key in arrays if key.startswith(TRUTH)]
    return arrays | {"truth": {key.removeprefix(TRUTH): arrays[key] for key in truth}}


def _split(array: np.ndarray, sizes: Any, axis: int, name: str, by: str) -> list[np.ndarray]:
    counts = [_inputs.as_count(size, by, 0) for size in np.ravel(sizes)]
    if sum(counts) != array.shape[axis]:
        raise ValueError(f"{by} adds up to {sum(counts)}, but {name} has {array.shape[axis]} rows.")
    return np.split(array, np.cumsum(counts)[:-1], axis)


def from_npz(arrays: dict[str, Any]) -> dict[str, Any]:
    _files.require_format(arrays, scenario.FORMAT, scenario.VERSION)
    scenario.require_known(arrays, NPZ_KEYS, "the file")
    for key in {"R_blocks", "truth_R_blocks"} & arrays.keys():
        dense = key.removesuffix("_blocks")
        if dense in arrays or "sizes" not in arrays:
            raise ValueError(f"{key} needs sizes, and takes the place of {dense}.")
        blocks = _split(np.atleast_2d(arrays.pop(key)), arrays["sizes"], -2, key, "sizes")
        arrays[dense] = [block[..., : block.shape[-2]] for block in blocks]
    if "part_sizes" in arrays:
        joined = np.ravel(arrays.get("parts", []))
        arrays["parts"] = _split(joined, arrays.pop("part_sizes"), 0, "parts", "part_sizes")
    if "names" in arrays:
        names = np.ravel(arrays["names"]).tolist()
        arrays["names"] = [name.decode() if isinstance(name, bytes) else name for name in names]
    return _finish(arrays)


def to_npz(fields: dict[str, Any]) -> dict[str, Any]:
    arrays, sizes = flatten(fields), [block.shape[-2] for block in fields["C"]]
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
    return arrays | {"sizes": sizes}


def read_mat(content: bytes) -> dict[str, Any]:
    _require_small(content)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", scipy.io.matlab.MatReadWarning)
            loaded = scipy.io.loadmat(io.BytesIO(content), spmatrix=False)
    except NotImplementedError:
        raise ValueError("It is a version 7.3 file. Save it with save(..., '-v7').") from None
    except Exception as error:  # SciPy reports a damaged file with errors of many types.
        raise ValueError(f"It is not a whole MATLAB file ({error}).") from None
    arrays = {key: value for key, value in loaded.items() if not key.startswith("__")}
    _files.require_format(arrays, scenario.FORMAT, scenario.VERSION)
    scenario.require_known(arrays, KEYS, "the file")
    if "sizes" not in arrays:
        for key in {"C", "truth_C"} & arrays.keys():
            if np.ndim(arrays[key]) == 3:
                arrays[key] = list(np.moveaxis(arrays[key], -1, 0))
    return _finish({key: _from_matlab(key, value) for key, value in arrays.items()})


def _from_matlab(key: str, value: Any) -> Any:
    if scipy.sparse.issparse(value):
        if key == "adjacency":
            return value
        _files.require_size(key, 8 * value.shape[0] * value.shape[1])
        value = value.toarray()
    cells = isinstance(value, list) or value.dtype == object
    if key == "names":
        return [
            "".join(np.ravel(n).astype(str)) if cells else str(n).rstrip() for n in value.ravel()
        ]
    if cells:
        items = value if isinstance(value, list) else value.ravel(order="F")
        return [_from_matlab(key, item) for item in items]
    array = _inputs.as_array(value, key)
    if key in COUNTED:
        if (array < 1).any():
            raise ValueError(f"{key} holds {array.min():g}, but a .mat file counts from 1.")
        return array - 1 if key == "edges" else np.squeeze(array - 1)
    if key.removeprefix(TRUTH) in ("b", "d"):
        return array.T
    if key == "loss" and 1 in array.shape:
        return np.squeeze(array)
    return np.moveaxis(array, -1, 0) if array.ndim == 3 else array


def _require_small(content: bytes) -> None:
    """Refuse a file whose compressed variables would unpack beyond the limit."""
    order, place, size = "<" if content[126:128] == b"IM" else ">", 128, 0
    while place + 8 <= len(content):
        kind, length = struct.unpack_from(order + "II", content, place)
        if kind == 15:
            try:
                head = zlib.decompressobj().decompress(content[place + 8 : place + 8 + length], 8)
                size += struct.unpack(order + "II", head)[1]
            except (zlib.error, struct.error):
                return
        place += 8 + length
    _files.require_size("Unpacked, it", size)


def write_mat(fields: dict[str, Any]) -> bytes:
    arrays = {key: _to_matlab(key, value) for key, value in flatten(fields).items()}
    content = io.BytesIO()
    scipy.io.savemat(content, {"format": scenario.FORMAT, "version": scenario.VERSION} | arrays)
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

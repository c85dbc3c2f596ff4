"""Turning what users pass into arrays, with errors that name the argument.

Concrete values stay NumPy arrays until they have been checked, so that the checks also run on
constants inside a caller's `jax.jit`. Of traced values, only the shapes are checked.
"""

import math
import numbers
import operator
import sys
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.ad_checkpoint import checkpoint_name

from jdkf._inputs import room, terms

MOST_STEPS = 10_000_000
ENABLE_X64 = (
    'Call jax.config.update("jax_enable_x64", True) before building any array, '
    "or set JAX_ENABLE_X64=1."
)


def setting(name: str) -> Any:
    """The value of one of JAX's options in this thread."""
    return getattr(jax.config, f"jax_{name}")


def is_traced(*trees: Any) -> bool:
    """Whether any value is abstract, as under `jit`, `vmap` or `grad`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def in_trace(*trees: Any) -> bool:
    """Whether work on these would be traced: one is abstract, or a caller's `jit` encloses it."""
    # Naming a value is staged like any operation, but outside a trace it runs no program.
    return is_traced(trees, checkpoint_name(0, "in_trace"))


def namespace(*trees: Any) -> Any:
    """`jax.numpy` for traced values, and NumPy, which keeps them concrete, for the rest."""
    return jnp if is_traced(*trees) else np


def as_array(value: Any, name: str, *, allow_nan: bool = False) -> Any:
    """Return real, finite numbers as a NumPy array, or a tracer. Masked entries become NaN."""
    array: Any
    if isinstance(value, jax.core.Tracer):
        array = value
    elif isinstance(value, list | tuple) and is_traced(value):
        try:
            array = jnp.asarray(value)
        except (TypeError, ValueError) as error:
            raise ValueError(f"{name} must be a rectangular array of numbers.") from error
    else:
        array = _to_numpy(value, name)
    if jnp.iscomplexobj(array):
        raise ValueError(f"{name} is complex, but it must be real.")
    if not is_traced(array):
        bad = np.isinf(array) if allow_nan else ~np.isfinite(array)
        if bad.any():
            where = tuple(int(i) for i in np.argwhere(bad)[0])
            place = f" at index {terms.place(where)}" if where else ""
            cure = "Mark a missing entry with NaN." if allow_nan else "It must be finite."
            raise ValueError(f"{name} holds {array[where]}{place}. {cure}")
    return array


def _to_numpy(value: Any, name: str) -> np.ndarray:
    if value is None:
        raise ValueError(f"{name} is None, but it must be an array of numbers.")
    if sparse := _sparse_parts(value):
        dense = sum(math.prod(part.shape) for part in sparse)
        shape = sparse[0].shape if len(sparse) == 1 else (dense,)
        room.require(f"The sparse {name}", shape, sum(part.nnz for part in sparse))
    try:
        array = np.asarray(_unwrap(value))
        if array.dtype.kind == "O":
            array = array.astype(float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of numbers ({error}).") from error
    if not (array.dtype.kind in "biuc" or jnp.issubdtype(array.dtype, jnp.floating)):
        raise ValueError(f"{name} must hold numbers, but it holds {array.dtype} values.")
    return array


def _sparse_parts(value: Any) -> list[Any]:
    if isinstance(value, list | tuple):
        return [part for item in value if type(item) is not float for part in _sparse_parts(item)]
    return [value] if scipy.sparse.issparse(value) else []


def _unwrap(value: Any) -> Any:
    """Strip the containers whose missing values `np.asarray` would drop or choke on."""
    if isinstance(value, np.ma.MaskedArray):
        return np.ma.filled(value if value.dtype.kind in "fc" else value.astype(float), np.nan)
    if scipy.sparse.issparse(value):
        return value.toarray()
    if type(value).__module__.startswith("pandas") and hasattr(value, "to_numpy"):
        dtypes = list(value.dtypes) if value.ndim == 2 else [value.dtype]
        if any(dtype.kind in "mM" for dtype in dtypes):
            raise TypeError("it has a column of dates; make that the index")
        single = all(dtype == np.float32 for dtype in dtypes)
        return value.to_numpy(dtype=np.float32 if single else float, na_value=np.nan)
    if isinstance(value, list | tuple):
        return [item if type(item) is float else _unwrap(item) for item in value]
    return value


def as_index(array: Any) -> np.ndarray:
    """Indices to keep between calls.

    JAX remembers how it converted a NumPy array, even once the 64-bit mode has been switched. It
    converts int32 in the same way in both modes.
    """
    return np.asarray(array, np.int32)


def float_dtype(values: Iterable[Any]) -> np.dtype:
    """The dtype to compute in. Python numbers and integers follow the floating arrays given."""
    dtypes = {
        leaf.dtype
        for leaf in jax.tree.leaves(list(values))
        if isinstance(getattr(leaf, "dtype", None), np.dtype)
        and jnp.issubdtype(leaf.dtype, jnp.floating)
        and not getattr(leaf, "weak_type", False)
    }
    single = bool(dtypes) and all(dtype.itemsize <= 4 for dtype in dtypes)
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float32 if single else np.float64))


def to_device(array: Any, name: str, dtype: Any) -> jax.Array:
    """Cast a checked array, unless that would overflow."""
    narrowing = not is_traced(array) and array.dtype.itemsize > np.dtype(dtype).itemsize
    if narrowing and (np.abs(array) > np.finfo(dtype).max).any():
        raise ValueError(f"{name} is too large for {np.dtype(dtype)}. {ENABLE_X64}")
    return jnp.asarray(array, dtype=dtype)


def as_vector(value: Any, name: str) -> Any:
    """A scalar, row or column as a one-dimensional array."""
    array = as_array(value, name)
    if array.ndim > 2 or (array.ndim == 2 and 1 not in array.shape):
        raise ValueError(f"{name} must be a vector, but it has {terms.shape(array.shape)}.")
    return array.reshape(-1)


def as_number(value: Any, name: str, *, positive: bool = False) -> jax.Array:
    """One real number, as an array."""
    array = as_array(value, name)
    if array.size != 1:
        raise ValueError(f"{name} must be one number, but it has shape {array.shape}.")
    if positive and not is_traced(array) and array.item() <= 0:
        raise ValueError(f"{name} must be positive, not {array.item():g}.")
    return jnp.asarray(array.reshape(()), float_dtype([value]))


def as_real(value: Any, name: str) -> float:
    """One real number that is part of a program, so it cannot be traced."""
    if is_traced(value) or (array := as_array(value, name)).size != 1:
        raise ValueError(f"{name} must be one plain number, and not traced.")
    return float(array.item())


def as_count(value: Any, name: str, minimum: int = 1) -> int:
    """A whole number that fixes a shape, so it cannot be traced."""
    if is_traced(value):
        raise ValueError(
            f"{name} fixes a shape, so it must be a Python integer and not traced. "
            "Mark a field of a filter with eqx.field(static=True)."
        )
    inexact = isinstance(value, numbers.Real) and not isinstance(value, numbers.Integral)
    if inexact and float(value).is_integer():
        value = int(float(value))
    try:
        count = None if isinstance(value, bool) else operator.index(value)
    except TypeError:
        count = None
    if count is None or count < minimum:
        raise ValueError(f"{name} must be a whole number of at least {minimum}, not {value!r}.")
    return count


def as_steps(value: Any, name: str = "steps") -> int:
    """A number of steps, from 1 to `MOST_STEPS`."""
    steps = as_count(value, name)
    if steps > MOST_STEPS:
        raise ValueError(f"{name} is {steps:,}, but the limit is {MOST_STEPS:,}.")
    return steps


def as_key(key: Any, purpose: str) -> jax.Array:
    """One typed random key, from either of JAX's two forms."""
    dtype = getattr(key, "dtype", None)
    if dtype is not None and jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key) and key.ndim == 0:
        return key
    if dtype == np.uint32 and key.ndim == 1:
        return jax.random.wrap_key_data(key)
    problem = "key is missing" if key is None else "key is not a single JAX random key"
    raise ValueError(f"{problem}, and {purpose} needs one. Pass key=jax.random.key(seed).")


def warn(message: str) -> None:
    """Warn at the line of the user's code that called into the package."""
    package, frame, level = str(Path(__file__).parents[1]), sys._getframe(), 1
    while frame.f_back and (
        frame.f_code.co_filename.startswith(package) or "equinox" in frame.f_code.co_filename
    ):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def warn_if_rounded(array: Any, name: str, noise_std: Any, dtype: Any) -> None:
    """Warn when casting `array` to `dtype` adds rounding that is not small beside its noise."""
    if is_traced(array, noise_std) or array.dtype.itemsize <= np.dtype(dtype).itemsize:
        return
    rounding = np.abs(array - array.astype(dtype))
    lost = (rounding > 0.1 * noise_std) & (noise_std > 0)
    if lost.any():
        warn(
            f"{name} loses up to {rounding[lost].max():.3g} when rounded to {np.dtype(dtype)}, "
            f"which is not small beside its noise. {ENABLE_X64}"
        )

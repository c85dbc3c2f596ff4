"""Compiled programs on disk, found by their arguments so that they are not even traced again.

JAX's own cache is found by the traced program, and tracing is a third of a first call.
"""

import contextlib
import functools
import hashlib
import io
import os
import pickle
import platform
import sys
import tempfile
import threading
import types
from collections.abc import Callable
from importlib import metadata
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.experimental import serialize_executable

from jdkf import _inputs

MOST_BYTES = 2**29
SUFFIX = ".program"
# The packages whose code a program may hold. A user's can change without our knowing.
KNOWN = ("equinox", "jax", "jaxlib", "numpy", "optax", "scipy")

_folder: Path | None = None
_loaded: dict[Any, Any] = {}
_locks: dict[Any, threading.Lock] = {}


def enable_cache(folder: str | os.PathLike[str] | None = None) -> Path | None:
    """Keep jdkf's compiled programs on disk, so that another process need not wait for them.

    The cache holds at most 512 MiB, and drops what has been unused for longest. It serves calls on
    one CPU device that hold no function or class of yours, outside your own `jax.jit`. It changes
    no setting of JAX. A damaged or unwritable cache costs only time.

    Args:
        folder: Where to keep it. By default it is the variable `JDKF_CACHE`, or else `jdkf` in the
            user's cache folder. `"off"` turns the cache off. The programs go in a folder inside
            that only you can open.

    Returns:
        The folder of the programs, or `None` if the cache is off or cannot be kept private.

    Examples:
        >>> import jdkf
        >>> print(jdkf.enable_cache("off"))
        None
    """
    global _folder
    chosen, _folder = folder or os.environ.get("JDKF_CACHE"), None
    _loaded.clear()
    if str(chosen).lower() != "off":
        with contextlib.suppress(OSError, RuntimeError):
            _folder = _private((Path(chosen).expanduser() if chosen else _usual()) / "programs")
    return _folder


def _usual() -> Path:
    if given := os.environ.get("LOCALAPPDATA" if os.name == "nt" else "XDG_CACHE_HOME"):
        return Path(given) / "jdkf"
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache") / "jdkf"


def _private(folder: Path) -> Path | None:
    """A program is code, so nobody else may have been able to put one there."""
    folder.parent.mkdir(0o700, parents=True, exist_ok=True)
    folder.mkdir(0o700, exist_ok=True)
    return folder.resolve() if _is_mine(folder.stat()) else None


def _is_mine(status: os.stat_result) -> bool:
    return os.name == "nt" or (status.st_uid == os.getuid() and not status.st_mode & 0o077)


def is_on() -> bool:
    if _folder is None or _inputs.setting("disable_jit"):
        return False
    return jax.default_backend() == "cpu" and jax.device_count() == 1


def call(
    program: Callable[..., Any], source: Any, arguments: tuple[Any, Any], options: dict[str, Any]
) -> tuple[Any] | None:
    """`(program(*arguments),)`, or `None` if it cannot be kept. The second argument is used up."""
    arrays, others = eqx.partition(arguments, eqx.is_array)
    shapes = [
        (a.shape, str(a.dtype), getattr(a, "weak_type", False)) for a in jax.tree.leaves(arrays)
    ]
    (leaves, layout), settings = jax.tree.flatten(others), sorted(jax.config.values.items())
    # Python takes 1 for 1.0 and for True, and a program may not.
    statics = tuple((type(leaf), leaf) for leaf in leaves), layout, jax.tree.structure(arrays)
    key = source, tuple(shapes), *statics, tuple(options.items()), str(settings)
    # Threads often ask for one program at once, and only the first need compile it.
    with _locks.setdefault(key, threading.Lock()):
        if key not in _loaded:
            _loaded[key] = _program(program, key, arrays, others, options)
    if _loaded[key] is None:
        return None
    executable, result_layout, result_others = _loaded[key]
    results = result_layout.unflatten(executable(*map(jax.tree.leaves, arrays)))
    return (eqx.combine(results, result_others),)


def _program(program: Any, key: Any, arrays: Any, others: Any, options: dict[str, Any]) -> Any:
    try:
        digest = hashlib.sha256(_surroundings() + _pickled((_name(key[0]), key[1:]))).hexdigest()
    except (pickle.PickleError, AttributeError, TypeError):
        return None
    assert _folder is not None
    layout: Any = jax.tree.structure(arrays)
    path, result = _folder / (digest + SUFFIX), []
    # Whatever is wrong with an entry, compiling again puts it right.
    with contextlib.suppress(Exception):
        return _read(path)

    def flat(kept: list[Any], spent: list[Any]) -> list[Any]:
        made = program(*eqx.combine(layout.unflatten(kept + spent), others))
        made, rest = eqx.partition(made, eqx.is_array)
        result.extend([jax.tree.structure(made), rest])
        return jax.tree.leaves(made)

    flat.__name__ = program.__name__
    lowered = jax.jit(flat, donate_argnums=1).lower(*map(jax.tree.leaves, arrays))
    executable = lowered.compile(options)
    with contextlib.suppress(Exception):
        _write(path, _pickled((serialize_executable.serialize(executable), *result)))
    return executable, *result


def _name(function: Any) -> tuple[str, str]:
    """What tells one of our functions from all others. One that another made has no such name."""
    module, name = function.__module__, function.__qualname__
    if "<" in name or hasattr(function, "__wrapped__") or not module.startswith("jdkf."):
        raise pickle.PicklingError(name)
    return module, name


class _Empty(eqx.Module):
    pass


# Equinox marks every module's structure with objects that it knows by their identity.
_MARKS = tuple(jax.tree.structure(_Empty()).node_data()[1])  # type: ignore[attr-defined]


class _Reader(pickle.Unpickler):
    def persistent_load(self, place: Any) -> Any:
        return _MARKS[place]


class _KnownCodeOnly(pickle.Pickler):
    def persistent_id(self, value: Any) -> int | None:
        return next((place for place, mark in enumerate(_MARKS) if mark is value), None)

    def reducer_override(self, value: Any) -> Any:
        named = isinstance(value, type | types.FunctionType)
        package = (value if named else type(value)).__module__.partition(".")[0]
        if package not in ("jdkf", "builtins", "copyreg", *KNOWN):
            raise pickle.PicklingError(package)
        return NotImplemented


def _pickled(value: Any) -> bytes:
    pickler = _KnownCodeOnly(file := io.BytesIO())
    # Otherwise equal values differ by which of their parts are one object.
    pickler.fast = True
    pickler.dump(value)
    return file.getvalue()


@functools.cache
def _surroundings() -> bytes:
    """All else that a program depends on: the code, the compiler and the processor."""
    facts = [sys.version, platform.machine(), os.environ.get("XLA_FLAGS"), os.cpu_count()]
    facts += [metadata.version(package) for package in KNOWN]
    try:
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        facts += sorted({line for line in lines if line.startswith(("flags", "Features"))})
    except OSError:
        facts.append(platform.node())
    sources = sorted(Path(__file__).parent.rglob("*.py"))
    return hashlib.sha256(b"".join([repr(facts).encode(), *map(Path.read_bytes, sources)])).digest()


@functools.cache
def _prepare_libraries() -> None:
    """JAX links LAPACK only when it first lowers a call to it."""
    jax.jit(jax.numpy.linalg.cholesky).lower(np.eye(1, dtype=np.float32))


def _read(path: Path) -> tuple[Any, ...]:
    with path.open("rb") as file:
        status, content = os.fstat(file.fileno()), file.read(MOST_BYTES)
    if not _is_mine(status) or content[:32] != _seal(path, content[32:]):
        raise ValueError(f"{path} is damaged.")
    stored, *result = _Reader(io.BytesIO(content[32:])).load()
    _prepare_libraries()
    with contextlib.suppress(OSError):
        os.utime(path)
    return serialize_executable.deserialize_and_load(*stored), *result


def _seal(path: Path, content: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + content).digest()


def _write(path: Path, content: bytes) -> None:
    # Half a file would fail its seal, and be pushed out in time like any other.
    handle, partial = tempfile.mkstemp(SUFFIX, dir=path.parent)
    with open(handle, "wb") as file:
        file.write(_seal(path, content) + content)
    os.replace(partial, path)
    entries = [(entry.stat(), entry) for entry in path.parent.glob("*" + SUFFIX)]
    held = 0
    for status, entry in sorted(entries, key=lambda pair: -pair[0].st_mtime):
        if (held := held + status.st_size) > MOST_BYTES:
            entry.unlink(missing_ok=True)

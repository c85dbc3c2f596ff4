"""Loading and saving scenarios. `docs/formats.md` describes the files."""

import contextlib
import functools
import os
from collections.abc import Callable
from pathlib import Path

from jdkf import _files, _inputs
from jdkf._inputs import room, terms
from jdkf.scenarios import arrays, builtin, checks, matlab, toml
from jdkf.scenarios.scenario import FORMAT, Scenario, build, describe, version_of
from jdkf.scenarios.words import suggestion

BUILT_IN: dict[str, Callable[[], Scenario]] = {
    **{graph: functools.partial(builtin.nine_nodes, graph) for graph in builtin.GRAPHS},
    "rod": builtin.rod,
    "privacy": builtin.privacy_ring,
}


def load_scenario(source: str | os.PathLike[str]) -> Scenario:
    """Read a scenario from a file, or build one by name.

    Args:
        source: A TOML, `.npz` or `.mat` file, or one of `"grid"`, `"star"`, `"path"`, `"rod"` and
            `"privacy"`.

    Examples:
        >>> import jdkf
        >>> jdkf.load_scenario("star").model.num_nodes
        9
    """
    if isinstance(source, str) and source in BUILT_IN:
        return BUILT_IN[source]()
    path = Path(source)
    if not path.suffix and not path.exists():
        raise FileNotFoundError(
            f"{str(source)!r} is neither a file nor a built-in scenario ({', '.join(BUILT_IN)})."
            + suggestion(str(source), BUILT_IN)
        )
    suffix = path.suffix.lower()
    read: Callable[[], dict]
    if suffix == ".npz":
        read = functools.partial(arrays.from_npz, _files.read_npz(path))
    elif suffix == ".mat":
        read = functools.partial(matlab.read, _files.read_bytes(path))
    else:
        read = functools.partial(toml.read, _files.read_bytes(path, toml.MOST_BYTES))
    try:
        with room.one_file():
            fields = read()
            with terms.matlab(fields["cells"]) if suffix == ".mat" else contextlib.nullcontext():
                scenario = build(fields)
    except (ValueError, TypeError, OverflowError) as error:
        raise ValueError(f"{path}: {error}") from None
    for warning in fields["warnings"]:
        _inputs.warn(f"{path}: {warning}")
    return scenario


def save_scenario(path: str | os.PathLike[str], scenario: Scenario) -> None:
    """Write a scenario. The file appears whole or not at all.

    Args:
        path: A name that ends in `.toml`, `.npz` or `.mat`.
        scenario: The scenario.

    Examples:
        >>> import jdkf, pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder) / "ring.mat"
        ...     jdkf.save_scenario(path, jdkf.load_scenario("privacy"))
        ...     jdkf.load_scenario(path).attackers
        (4,)
    """
    if not isinstance(scenario, Scenario):
        raise TypeError(f"scenario must be a jdkf.Scenario, not {type(scenario).__name__}.")
    # A file that could not be read back is not written.
    try:
        checks.require_few(scenario.model.num_nodes, "nodes")
        checks.require_few(len(scenario.network.edges), "edges")
    except ValueError as error:
        raise ValueError(f"Cannot write {path}: {error}") from None
    suffix, fields = Path(path).suffix.lower(), describe(scenario)
    if suffix == ".npz":
        _files.write_npz(path, FORMAT, version_of(fields), arrays.to_npz(fields))
        return
    if suffix not in (".toml", ".mat"):
        raise ValueError(f"Cannot write {path}: its name must end in .toml, .npz or .mat.")
    content = toml.write(fields) if suffix == ".toml" else matlab.write(fields)
    _files.require_size(
        path, len(content), toml.MOST_BYTES if suffix == ".toml" else _files.MOST_BYTES
    )
    with _files.atomic_write(path) as file:
        file.write(content)

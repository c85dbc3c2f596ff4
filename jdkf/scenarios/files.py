"""Loading and saving scenarios. `docs/formats.md` describes the files."""

import contextlib
import functools
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from jdkf import _files, _inputs
from jdkf._inputs import room, terms
from jdkf.scenarios import arrays, builtin, checks, matlab, toml, writing
from jdkf.scenarios.fields import FORMAT, build, describe, text_only, version_of
from jdkf.scenarios.scenario import Scenario
from jdkf.scenarios.words import suggestion

BUILT_IN: dict[str, Callable[[], Scenario]] = {
    **{graph: functools.partial(builtin.nine_nodes, graph) for graph in builtin.GRAPHS},
    "rod": builtin.rod,
    "privacy": builtin.privacy_ring,
    "tracking": builtin.tracking,
}
# Editing a file in place is slow, and one beyond this size was not written by hand.
MOST_AMENDED = 2**20


def load_scenario(source: str | os.PathLike[str]) -> Scenario:
    """Read a scenario from a file, or build one by name.

    Args:
        source: A TOML, `.npz` or `.mat` file, or one of `"grid"`, `"star"`, `"path"`, `"rod"`,
            `"privacy"` and `"tracking"`.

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
        path: A name that ends in `.toml`, `.npz` or `.mat`. Only TOML holds motions, sensors by
            name, positions, the names of coordinates and the layout of logs.
        scenario: The scenario. Its model may hold no function of your own.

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
    suffix = Path(path).suffix.lower()
    fields = fields_for(path, scenario)
    if suffix == ".npz":
        _files.write_npz(path, FORMAT, version_of(fields), arrays.to_npz(fields))
    elif suffix == ".mat":
        _write(path, matlab.write(fields), _files.MOST_BYTES)
    else:
        _write(path, writing.write(fields), toml.MOST_BYTES)


def save_changes(path: str, new: Scenario, source: str, old: Scenario) -> None:
    """Write a changed scenario. From TOML to TOML, all else stays as it was typed in `source`."""
    typed = source not in BUILT_IN and Path(source).suffix.lower() not in (".npz", ".mat")
    if typed and Path(path).suffix.lower() == ".toml" and os.path.getsize(source) <= MOST_AMENDED:
        content = writing.amend(_files.read_bytes(source), describe(old), fields_for(path, new))
        _write(path, content, toml.MOST_BYTES)
    else:
        save_scenario(path, new)


def fields_for(path: str | os.PathLike[str], scenario: Scenario) -> dict[str, Any]:
    """A scenario's fields, unless a file of this name could not give them back."""
    suffix = Path(path).suffix.lower()
    if suffix not in (".toml", ".npz", ".mat"):
        raise ValueError(f"Cannot write {path}: its name must end in .toml, .npz or .mat.")
    try:
        checks.require_few(scenario.model.num_nodes, "nodes")
        checks.require_few(len(scenario.network.edges), "edges")
        fields = describe(scenario)
        if suffix != ".toml" and (keys := text_only(fields)):
            raise ValueError(f"This format has no place for the scenario's {keys[0]}. Use .toml.")
    except ValueError as error:
        raise ValueError(f"Cannot write {path}: {error}") from None
    return fields


def _write(path: str | os.PathLike[str], content: bytes, most: int) -> None:
    _files.require_size(path, len(content), most)
    with _files.atomic_write(path) as file:
        file.write(content)

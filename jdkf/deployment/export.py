"""One node of a saved weighted design as a C99 header. `docs/export.md` describes it."""

import hashlib
import re
import string
import textwrap
import warnings
from collections.abc import Sequence
from importlib import resources
from typing import NamedTuple

import numpy as np

from jdkf import _files, _inputs
from jdkf.core import checks
from jdkf.design.storage import load
from jdkf.engine import settle
from jdkf.model import Model
from jdkf.model.blocks import NodeBlocks

TYPES: dict[str, np.dtype] = {"float": np.dtype(np.float32), "double": np.dtype(np.float64)}
EXPONENT_BITS = {"float": "0x7f800000", "double": "0x7ff0000000000000"}


class Design(NamedTuple):
    """The arrays of a checked file, with the model and the names that go with them."""

    arrays: dict[str, np.ndarray]
    model: Model
    names: tuple[str, ...]


def read_design(
    path: str, model: Model | None = None, names: Sequence[str] | None = None
) -> Design:
    """Read a weighted design. `model` and `names` are a scenario's, for a file that has none."""
    arrays = _files.read_npz(path)
    if (kind := str(arrays.get("kind", "weighted"))) != "weighted":
        raise ValueError(
            f"{path} holds a filter of the kind {kind!r}, and only a weighted one can be exported. "
            "jdkf design makes one for a scenario without parts. jdkf.deploy runs any in Python."
        )
    filter_, stored = load(path, with_model=True) if "A" in arrays else (load(path), None)
    if model is None:
        if stored is None:
            raise ValueError(
                f"{path} holds no model. Give it with --scenario, or write the file with "
                "jdkf.save(path, filter, model=model)."
            )
        model = stored
    elif stored is not None:
        raise ValueError(f"{path} holds its own model, so leave out --scenario.")
    else:
        settle.require_constant(model, "export")
        try:
            checks.admit(filter_, model)
        except ValueError as error:
            raise ValueError(f"The scenario does not fit {path}: {error}") from None
    try:
        return Design(arrays, model, _inputs.as_names(arrays.get("names", names), model.num_nodes))
    except (ValueError, TypeError) as error:
        raise ValueError(f"{path} has faulty names: {error}") from None


def find_node(text: str, names: Sequence[str]) -> int:
    """The node with this name, or else with this number. So a name can reach any node."""
    name = _inputs.normal_form(text)
    number = int(name) if re.fullmatch("[0-9]{1,18}", name) else len(names)
    if name in names:
        index = names.index(name)
        if index != number < len(names):
            warnings.warn(
                f"Took {name!r} as the name of node {index}. Node {number} is {names[number]!r}.",
                stacklevel=2,
            )
        return index
    if number >= len(names):
        raise ValueError(
            f"There is no node {text!r}. Give a number from 0 to {len(names) - 1}, or a name: "
            f"{', '.join(map(repr, names[:10]))}{', ..' * (len(names) > 10)}."
        )
    return number


def header(design: Design, index: int, real: str, prefix: str | None = None) -> str:
    """The text of a node's header, in the C type `real`. Its identifiers start with `prefix`."""
    p = f"jdkf_node{index}" if prefix is None else prefix
    # C and C++ reserve a leading or doubled underscore.
    if not re.fullmatch("[A-Za-z](_?[A-Za-z0-9])*", p):
        raise ValueError(
            f"The prefix {p!r} must start with a letter, and have only ASCII letters and digits "
            "with single underscores between them."
        )
    links = design.arrays["links"].astype(int).reshape(-1, 2)
    ordered = np.lexsort(links.T)
    into, out = (ordered[links[ordered, end] == index] for end in (1, 0))
    senders, receivers = links[into, 0], links[out, 1]
    tables = _tables(design, index, into, out)
    sizes = {
        "INDEX": index,
        "STATE": design.model.state_size,
        "ROWS": design.model.sizes[index],
        "MESSAGE": tables["G"].shape[-1],
        "LINKS_IN": len(into),
        "LINKS_OUT": len(out),
        "LATENCY": int(design.arrays["latency"].item()),
    }
    summary = [("This is", index)]
    summary += [(f"Link {link} in is from", j) for link, j in enumerate(senders)]
    summary += [(f"Link {link} out is to", j) for link, j in enumerate(receivers)]
    declared = [
        _declare(real, f"{p}_{name}", _rounded(table, name, real)) for name, table in tables.items()
    ]
    declared += [_declare("long", f"{p}_senders", senders)]
    declared += [_declare("long", f"{p}_receivers", receivers)]
    _warn_if_coarse(design.model, index, real)

    def projected(name: str) -> str:
        short = f"{p}_dot({p}_{name}[link][i], node->z, {p}_STATE)"
        return short if name in tables else "node->z[i]"

    fields = {
        "p": p,
        "real": real,
        "bits": 8 * TYPES[real].itemsize,
        "exponent": EXPONENT_BITS[real],
        "summary": "\n".join(f" * {s} node {j}, {_quoted(design.names[j])}." for s, j in summary),
        "sizes": "\n".join(f"#define {p}_{name} {size}" for name, size in sizes.items()),
        "tables": "\n".join(declared),
        "sent": projected("M_out"),
        "expected": projected("M_in"),
    }
    digest = hashlib.sha256(repr(fields).encode()).hexdigest()[:12]
    template = resources.files("jdkf.deployment").joinpath("node.h.in").read_text(encoding="utf-8")
    return string.Template(template).substitute(fields, digest=digest)


def _rows(model: Model, index: int) -> slice:
    return slice(sum(model.sizes[:index]), sum(model.sizes[: index + 1]))


def _tables(design: Design, index: int, into: np.ndarray, out: np.ndarray) -> dict[str, np.ndarray]:
    arrays, model = design.arrays, design.model
    rows = _rows(model, index)
    tables = {name: np.asarray(getattr(model, name)) for name in ("x0", "A", "b")}
    tables |= {"C": np.asarray(model.C.stacked)[rows], "d": np.asarray(model.d)[rows]}
    tables["K"] = arrays["gains"][:, rows]
    if "send" not in arrays:
        return tables | {"G": arrays["link_weights"][into]}
    send = arrays["send"]
    return tables | {"G": arrays["receive"][into], "M_in": send[into], "M_out": send[out]}


def _rounded(table: np.ndarray, name: str, real: str) -> np.ndarray:
    with np.errstate(over="ignore", under="ignore"):
        rounded = table.astype(TYPES[real])
    if not np.isfinite(rounded).all():
        raise ValueError(
            f"{name} holds {table[~np.isfinite(rounded)][0]:.3g}, which overflows a {real}. "
            "Use --type double, or other units."
        )
    return rounded


def _warn_if_coarse(model: Model, index: int, real: str) -> None:
    rows = _rows(model, index)
    R = model.R[index] if isinstance(model.R, NodeBlocks) else np.asarray(model.R)[rows, rows]
    offsets = [("x0", np.asarray(model.x0), model.P0), ("d", np.asarray(model.d)[rows], R)]
    for name, values, cov in offsets:
        rounding, std = abs(values - _rounded(values, name, real)), np.diagonal(cov) ** 0.5
        if (lost := rounding[(rounding > 0.1 * std) & (std > 0)]).size:
            warnings.warn(
                f"{name} loses up to {lost.max():.3g} as a {real}, which is not small beside its "
                "noise. Use --type double, or move the origin.",
                stacklevel=2,
            )


def _declare(kind: str, name: str, table: np.ndarray) -> str:
    if not table.size:
        table = np.zeros([length or 1 for length in table.shape], table.dtype)
    axes = "".join(f"[{length}]" for length in table.shape)
    return f"static const {kind} {name}{axes} = {_braced(table)};"


def _braced(table: np.ndarray) -> str:
    if table.ndim == 1:
        # C99 promises lines of only 4095 characters.
        return "{" + "\n ".join(textwrap.wrap(", ".join(map(_literal, table)), 88)) + "}"
    return "{\n" + textwrap.indent(",\n".join(map(_braced, table)), "    ") + "\n}"


def _literal(value: np.generic) -> str:
    """The shortest decimal that reads back exactly. Hexadecimal would need C++17."""
    if not isinstance(value, np.floating):
        return str(value)
    plain = value == 0 or 1e-4 <= abs(value) < 1e7
    spell = np.format_float_positional if plain else np.format_float_scientific
    return spell(value, trim="0") + "f" * (value.itemsize == 4)


def _quoted(name: str) -> str:
    """A name that cannot end, open or continue a comment, form a trigraph, or hide what follows."""
    text = "".join(
        c if c.isprintable() and c != "\\" else c.encode("unicode_escape").decode() for c in name
    )
    risky = r'"|\*(?=/)|(?<=/)\*|\?(?=\?)'
    return '"' + re.sub(risky, lambda found: f"\\x{ord(found[0]):02x}", text) + '"'

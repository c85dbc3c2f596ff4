"""What `Model.replace` keeps when the state or the sensors change their size."""

import itertools
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jdkf import _inputs
from jdkf._inputs import room
from jdkf.model import parse
from jdkf.model.blocks import NodeBlocks


def arguments(old: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    """The arguments of the new model, from the old one's fields."""
    new, before = old | changes, old["A"].shape[-1]
    # The constructor reads the same arguments again, and counts them then.
    with room.counted():
        state = parse.transition(changes["A"]).shape[-1] if "A" in changes else before
        if state != before:
            cause = f"A changes the state from {before} to {state} coordinates"
            _require_given(["Q", "C", "x0", "P0"], changes, cause)
            if "b" not in changes:
                new["b"] = _zeros(old["b"], "b", state, cause)
        sizes = parse.sensors(changes["C"], state)[1] if "C" in changes else old["C"].sizes
    return new if sizes == old["C"].sizes else new | _for_sensors(old, changes, sizes)


def _for_sensors(old: dict[str, Any], changes: dict[str, Any], sizes: tuple[int, ...]) -> Any:
    before, R, d = old["C"].sizes, old["R"], old["d"]
    pairs = list(itertools.zip_longest(before, sizes, fillvalue=0))
    if len(sizes) >= len(before) and all(now in (then, 0) for then, now in pairs):
        rows = np.flatnonzero(np.repeat([now > 0 for now in sizes[: len(before)]], before))
        if isinstance(R, NodeBlocks):
            R = NodeBlocks(R.stacked[..., rows, : max(sizes)], sizes, square=True)
        else:
            R = R[..., rows[:, None], rows]
        return {
            name: value
            for name, value in {"R": R, "d": d[..., rows]}.items()
            if name not in changes
        }
    cause, same_total = "C changes how many rows the nodes have", sum(sizes) == sum(before)
    if isinstance(R, NodeBlocks) or not same_total:
        _require_given(["R"], changes, cause)
    return {} if same_total or "d" in changes else {"d": _zeros(d, "d", sum(sizes), cause)}


def _require_given(names: list[str], changes: dict[str, Any], cause: str) -> None:
    if missing := [name for name in names if name not in changes]:
        raise ValueError(f"{cause}, so give a new {', '.join(missing)} as well.")


def _zeros(offset: Any, name: str, size: int, cause: str) -> Any:
    """An offset of another size, in place of one that must be zero."""
    message = f"{cause}, and the old {name} is not zero, so give a new {name} as well."
    if _inputs.is_traced(offset):
        return eqx.error_if(jnp.zeros(size, offset.dtype), jnp.any(offset != 0), message)
    if np.asarray(offset).any():
        raise ValueError(message)
    return None

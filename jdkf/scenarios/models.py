"""A model as plain fields, with its motion and its sensors by name."""

import inspect
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jdkf import _inputs, motion, sensors
from jdkf.model import Model, parse
from jdkf.model.base import AbstractModel
from jdkf.model.blocks import NodeBlocks
from jdkf.model.functions import Affine
from jdkf.model.nonlinear import NonlinearModel
from jdkf.model.timed import TimedModel
from jdkf.scenarios.words import suggestion

MOTIONS: dict[str, Any] = {
    "random_walk": motion.RandomWalk,
    "constant_velocity": motion.ConstantVelocity,
    "constant_acceleration": motion.ConstantAcceleration,
    "coordinated_turn": motion.CoordinatedTurn,
    "linear": motion.Linear,
}
SENSORS: dict[str, Any] = {
    "range": sensors.Range,
    "bearing": sensors.Bearing,
    "range_bearing": sensors.RangeBearing,
    "linear": sensors.Linear,
}
MODEL_KEYS = ("A", "Q", "C", "R", "x0", "P0", "b", "d")
REQUIRED_KEYS = MODEL_KEYS[:6]
STEP_KEYS = ("A", "Q", "b")
MOTION_KEYS = ("motion", "dimensions", "F", "q", "q_turn", "dt", "u")
# Each is a list with an entry per node, like C. `sees` holds a sensor's coordinates.
SENSOR_KEYS = ("sensor", "position", "reach", "sees")


def motion_of(model: AbstractModel) -> motion.AbstractMotion | None:
    """The built-in motion that gives a model a clock, if it has one."""
    f = getattr(model, "f", None)
    return f if isinstance(f, motion.AbstractMotion) else None


def sensors_of(model: AbstractModel) -> list[Any]:
    """Each node's function, on the host. A linear model has none."""
    if not isinstance(model, NonlinearModel) or _inputs.is_traced(model.h):
        return [None] * model.num_nodes
    return list(jax.tree.map(lambda x: np.asarray(x) if eqx.is_array(x) else x, model.h))


def build_model(fields: dict[str, Any]) -> AbstractModel:
    """A linear model wherever the motion and the sensors allow."""
    for key in REQUIRED_KEYS:
        if key not in fields and not ("motion" in fields and key in STEP_KEYS):
            raise ValueError(
                f"The model has no {key}." + " Give A and Q, or a motion." * (key == "A")
            )
    f, linear = _motion(fields), "angles" not in fields and not _has_functions(fields)
    common = {key: fields.get(key) for key in ("R", "x0", "P0", "d")}
    if linear and f is None:
        return Model(**{key: fields[key] for key in MODEL_KEYS if key in fields})
    if linear and isinstance(f, motion.AbstractLinearMotion):
        return TimedModel(f, fields["C"], **common, u=fields.get("u"))
    others = {key: fields.get(key) for key in ("Q", "u", "angles")}
    h = [_sensor(fields, node) for node in range(len(fields["C"]))]
    return NonlinearModel(f or _affine(fields), h=h, **common, **others)


def _named(kind: str, name: Any, known: dict[str, Any]) -> Any:
    if not isinstance(name, str) or name not in known:
        hint = suggestion(str(name), known)
        raise ValueError(f"There is no {kind} {name!r}.{hint} The {kind}s are {', '.join(known)}.")
    return known[name]


def _motion(fields: dict[str, Any]) -> Any:
    given = {key: fields[key] for key in MOTION_KEYS[1:-1] if key in fields}
    if "motion" not in fields:
        for key in (key for key in MOTION_KEYS if key in fields):
            raise ValueError(f"{key} belongs to a motion, but the model has A in its place.")
        return None
    kind, name = _named("motion", fields["motion"], MOTIONS), f"The motion {fields['motion']!r}"
    takes = inspect.signature(kind.__init__).parameters
    state = _inputs.as_vector(fields["x0"], "x0").size
    if "dimensions" in takes:
        size = _inputs.as_count(
            given.get("dimensions", -(-state // (kind.order + 1))), "dimensions"
        )
        given["dimensions"] = size
        if size > state:
            raise ValueError(f"dimensions is {size:,}, but x0 has only {state} entries.")
    elif kind is motion.CoordinatedTurn and given.get("dimensions") == 2:
        del given["dimensions"]
    own = [key for key in takes if key != "self"]
    for key in (key for key in (*STEP_KEYS, *given) if key in fields and key not in own):
        raise ValueError(f"{name} takes {', '.join(own)}, and not {key}.")
    for key in (key for key in own if key not in given and key != "dt"):
        raise ValueError(f"{name} needs {key}.")
    return kind(**given)


def _affine(fields: dict[str, Any]) -> Affine:
    A, state = parse.transition(fields["A"]), _inputs.as_vector(fields["x0"], "x0").size
    b = parse.offset(fields.get("b"), "b", state, f"x0 has {state} entries")
    if A.shape != (state, state) or b.ndim > 1:
        raise ValueError(
            f"Beside sensors that are not linear, A must be one {state} x {state} matrix and b one "
            f"vector, as x0 has {state} entries."
        )
    dtype = _inputs.float_dtype([])
    return Affine(_inputs.to_device(A, "A", dtype), _inputs.to_device(b, "b", dtype))


def _has_functions(fields: dict[str, Any]) -> bool:
    named = any(name not in (None, "linear") for name in fields.get("sensor", ()))
    return named or any(x is not None for key in ("reach", "sees") for x in fields.get(key, ()))


def _sensor(fields: dict[str, Any], node: int) -> Any:
    name, position, reach, sees = (fields[k][node] if k in fields else None for k in SENSOR_KEYS)
    C = fields["C"][node]
    try:
        kind = _named("sensor", "linear" if name is None else name, SENSORS)
        if kind is not sensors.Linear:
            if position is None or np.size(C):
                raise ValueError(f"The sensor {name!r} needs a position, and takes no C.")
            return kind(position, reach, sees)
        if reach is None and sees is None:
            return kind(C) if np.size(C) else None
        return kind(C, position, reach, sees)
    except (ValueError, TypeError) as error:
        raise ValueError(f"Node {fields['names'][node]!r}: {error}") from None


def describe_model(model: Any) -> dict[str, Any]:
    """The inverse of `build_model`. A value per node is a list."""
    fields = {key: _plain(getattr(model, key)) for key in ("R", "x0", "P0", "d")}
    fields |= _describe_motion(model)
    if isinstance(model, Model):
        return fields | {"C": _plain(model.C)}
    each = [_describe_sensor(h, node, model) for node, h in enumerate(sensors_of(model))]
    fields["C"] = [node.get("C", np.zeros((0, model.state_size))) for node in each]
    fields |= {k: [node.get(k) for node in each] for k in SENSOR_KEYS if any(k in n for n in each)}
    angles = sorted({*model.angles} - {*model.h.angles()})
    return fields | ({"angles": np.array(angles)} if angles else {})


def _plain(value: Any) -> Any:
    if isinstance(value, NodeBlocks):
        return list(jax.tree.map(np.asarray, value))
    return np.asarray(value)


def _refuse_function(name: str, cure: str) -> ValueError:
    return ValueError(
        f"The model's {name} is a function of your own, and a file holds no code. Use {cure}, or "
        "build the scenario in Python."
    )


def _describe_motion(model: Any) -> dict[str, Any]:
    f, names = getattr(model, "f", None), {kind: name for name, kind in MOTIONS.items()}
    if f is None:
        return {key: _plain(getattr(model, key)) for key in STEP_KEYS}
    if not isinstance(f, Affine) and type(f) not in names:
        raise _refuse_function("f", "one of jdkf.motion")
    if callable(model.Q):
        raise _refuse_function("Q", "a matrix or the motion's own noise")
    if isinstance(f, Affine):
        return {"A": _plain(f.A), "Q": _plain(model.Q), "b": _plain(f.b)}
    if isinstance(model, NonlinearModel) and model.Q is not None:
        raise ValueError("In a file a motion brings its own noise, so the model's Q must be None.")
    numbers = {key: vars(f).get(key) for key in MOTION_KEYS[1:-1]} | {"u": model.u}
    return {"motion": names[type(f)]} | {k: _plain(v) for k, v in numbers.items() if v is not None}


def _describe_sensor(h: Any, node: int, model: NonlinearModel) -> dict[str, Any]:
    names = {kind: name for name, kind in SENSORS.items()}
    if h is None:
        return {}
    if type(h) not in names:
        raise _refuse_function(f"h[{node}]", "one of jdkf.sensors")
    linear = isinstance(h, sensors.Linear)
    fields = {"C": h.C} if linear else {"sensor": names[type(h)]}
    if linear and h.reach is None:
        return fields
    usual = tuple(range(getattr(motion_of(model), "dimensions", None) or len(h.position)))
    fields |= {"position": h.position} | ({} if h.reach is None else {"reach": h.reach})
    return fields | ({} if h.coordinates == usual else {"sees": h.coordinates})

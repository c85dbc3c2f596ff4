"""Deciding from its operations whether a function is affine. No probe could: a limiter may be
wider than any."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

# How a value depends on the data. Any other dependence is the name of the operation that made it.
CONSTANT, AFFINE = "", "affine"
Kinds = list[str]

# Affine in all their floating-point operands together. Any index is an integer, so not affine.
_JOINTLY = {
    *("add", "add_any", "sub", "neg", "reduce_sum", "cumsum", "select_n", "concatenate", "pad"),
    *("reshape", "broadcast_in_dim", "transpose", "squeeze", "rev", "slice", "split", "stack"),
    *("gather", "scatter", "scatter-add", "scatter-sub", "dynamic_slice", "dynamic_update_slice"),
    *("copy", "copy_p", "name", "optimization_barrier", "convert_element_type"),
}
_PRODUCTS = {"mul", "dot_general"}
_COMPARISONS = {"eq", "ne", "lt", "le", "gt", "ge"}


def nonlinear_operation(function: Callable[[Any, Any], Any], fixed: Any, data: Any) -> str | None:
    """An operation that keeps `function(fixed, data)` from being affine in finite `data`, if any.

    The arguments may be shapes.
    """
    kinds = [CONSTANT] * len(jax.tree.leaves(fixed)) + [AFFINE] * len(jax.tree.leaves(data))
    return culprit(walk(jax.make_jaxpr(function)(fixed, data), kinds))


def culprit(kinds: Kinds) -> str | None:
    """The operation behind the first kind that is not affine."""
    worst = _worst(kinds)
    return None if worst in (CONSTANT, AFFINE) else worst


def _worst(kinds: Sequence[str]) -> str:
    return max(kinds, key=lambda kind: (kind != CONSTANT) + (kind not in ("", AFFINE)), default="")


def walk(closed: Any, inputs: Kinds | None = None) -> Kinds:
    """The kinds of a traced program's results. By default, all its arguments are data."""
    jaxpr = getattr(closed, "jaxpr", closed)
    inputs = [AFFINE] * len(jaxpr.invars) if inputs is None else inputs
    known = dict(zip(jaxpr.invars, inputs, strict=True))

    def read(variables: Sequence[Any]) -> Kinds:
        return [
            CONSTANT if isinstance(v, core.Literal) else known.get(v, CONSTANT) for v in variables
        ]

    for equation in jaxpr.eqns:
        if any(kinds := read(equation.invars)):
            found = _through_call(equation, kinds)
            found = found or [_through_primitive(equation, kinds)] * len(equation.outvars)
            known |= zip(equation.outvars, found, strict=True)
    return read(jaxpr.outvars)


def _through_call(equation: Any, kinds: Kinds) -> Kinds | None:
    """The kinds of the results of an operation that holds programs of its own."""
    name, params = equation.primitive.name, equation.params
    if name == "cond":
        results = zip(*(walk(branch, kinds[1:]) for branch in params["branches"]), strict=True)
        return [_worst([kinds[0], *each]) for each in results]
    if name == "scan":
        return _through_scan(equation, kinds)
    if name == "while":
        tests, first = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
        carried = through_loop(
            params["body_jaxpr"], kinds[tests:], first - tests, len(kinds) - first
        )
        (test,) = walk(params["cond_jaxpr"], kinds[:tests] + carried)
        return [_worst([test, kind]) for kind in carried]
    inner = params.get("jaxpr", params.get("call_jaxpr"))
    if isinstance(inner, core.Jaxpr | core.ClosedJaxpr):
        jaxpr = getattr(inner, "jaxpr", inner)
        if (len(jaxpr.invars), len(jaxpr.outvars)) == (len(kinds), len(equation.outvars)):
            return walk(inner, kinds)
    return None


def _through_scan(equation: Any, kinds: Kinds) -> Kinds:
    # A scanned operand or result has an axis more outside than inside.
    body = equation.params["jaxpr"]
    jaxpr = getattr(body, "jaxpr", body)
    whole, carried = (
        sum(a.aval.shape == b.aval.shape for a, b in zip(outer, inner, strict=True))
        for outer, inner in ((equation.invars, jaxpr.invars), (equation.outvars, jaxpr.outvars))
    )
    return through_loop(body, kinds, whole - carried, carried)


def through_loop(body: Any, kinds: Kinds, first: int, count: int) -> Kinds:
    """The results of a loop whose carry is the `count` operands from `first` on."""
    while True:
        results, carry = walk(body, kinds), kinds[first : first + count]
        joined = [_worst(pair) for pair in zip(carry, results, strict=False)]
        if joined == carry:
            return joined + results[count:]
        kinds = kinds[:first] + joined + kinds[first + count :]


def _through_primitive(equation: Any, kinds: Kinds) -> str:
    name, operands = equation.primitive.name, equation.invars
    # Tests for NaN and infinity have one answer on finite data.
    infinite = any(isinstance(v, core.Literal) and np.isinf(v.val).all() for v in operands)
    if name == "is_finite" or (name in _COMPARISONS and (infinite or operands[0] is operands[1])):
        return CONSTANT
    if (worst := _worst(kinds)) != AFFINE:
        return worst
    dtypes = [result.aval.dtype for result in equation.outvars]
    if not all(jnp.issubdtype(d, jnp.inexact) and jnp.finfo(d).bits >= 32 for d in dtypes):
        return name
    if name in _PRODUCTS:
        return name if all(kinds) else AFFINE
    if name in _JOINTLY or (name == "integer_pow" and equation.params["y"] == 1):
        return AFFINE
    return AFFINE if name != "reduce_precision" and _transposes(equation, kinds) else name


def _transposes(equation: Any, kinds: Kinds) -> bool:
    """Whether JAX takes this one operation for linear in the operands that depend on the data."""

    def transpose(*operands: Any) -> Any:
        def operation(*varying: Any) -> Any:
            given = iter(varying)
            mixed = [next(given) if kind else x for kind, x in zip(kinds, operands, strict=True)]
            return equation.primitive.bind(*mixed, **equation.params)

        varying = [x for kind, x in zip(kinds, operands, strict=True) if kind]
        return jax.linear_transpose(operation, *varying)(operation(*varying))

    try:
        jax.eval_shape(
            transpose, *(jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in equation.invars)
        )
    except Exception:  # JAX refuses with errors of many types.
        return False
    return True

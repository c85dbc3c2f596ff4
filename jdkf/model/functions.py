"""Users' functions of the state: checking them, and mapping them over nodes and runs."""

import contextlib
import functools
import inspect
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jdkf import _inputs
from jdkf._compile import full_precision
from jdkf.linalg import small
from jdkf.sensors import AbstractSensor


class Affine(eqx.Module):
    """`A x + b`, as the `f` of a model whose sensors are not linear."""

    A: Float[Array, "state state"]
    b: Float[Array, "state"]

    def __call__(self, x: Float[Array, "state"], u: Any = None) -> Float[Array, "state"]:
        return small.rowwise(self.A, x) + self.b


class _Bound(eqx.Module):
    """A callable with leaves that are not arrays, which are kept static."""

    arrays: list[Any]
    others: tuple[Any, ...] = eqx.field(static=True)
    layout: Any = eqx.field(static=True)

    def __call__(self, *arguments: Any) -> Any:
        return as_given(self)(*arguments)


def as_given(function: Any) -> Any:
    """The pytree that `as_tree` was given, with its own names for its arrays."""
    if not isinstance(function, _Bound):
        return function
    return function.layout.unflatten(eqx.combine(function.arrays, list(function.others)))


def as_tree(function: Any, name: str, dtype: Any) -> Any:
    """A callable as a pytree whose real numbers are arrays, so that `jit` takes it."""
    if not callable(function):
        raise TypeError(f"{name} must be a function, not {type(function).__name__}.")
    if isinstance(function, type):
        raise TypeError(f"{name} is the class {function.__name__}. Call it with its arguments.")
    if jax.tree_util.treedef_is_leaf(jax.tree.structure(function)) and jax.tree.leaves(function):
        bound = function if type(function) is functools.partial else functools.partial(function)
        function = jax.tree_util.Partial(bound.func, *bound.args, **bound.keywords)

    def cast(leaf: Any) -> Any:
        if isinstance(leaf, jax.Array) and leaf.dtype == dtype:
            return leaf
        real = isinstance(leaf, float) or eqx.is_inexact_array(leaf)
        return jnp.asarray(leaf, dtype) if real else leaf

    function = jax.tree.map(cast, function)
    leaves, layout = jax.tree.flatten(function)
    if all(map(eqx.is_array, leaves)):
        return function
    others = tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)
    return _Bound(eqx.filter(leaves, eqx.is_array), others, layout)


def shape_of(function: Any, name: str, x: Array, *u: Any) -> tuple[int, ...]:
    """The shape of a function's value, or an error that says how to mend the function."""
    call = f"{name}(x, u)" if u else f"{name}(x)"
    plain = not isinstance(function, functools.partial) or function.args or function.keywords
    try:
        inspect.signature(function if plain else function.func).bind(x, *u)
    except TypeError as error:
        raise ValueError(f"{name} is called as {call}, but it cannot be: {error}.") from None
    except ValueError:
        pass

    @full_precision
    def value(x: Any) -> Array:
        return jnp.asarray(function(x, *u))

    def on_numpy() -> None:
        # JAX reads the last entry in place of one that is past the end, where NumPy refuses.
        with contextlib.suppress(TypeError, AttributeError, ValueError), np.errstate(all="ignore"):
            value(np.ones(x.shape, x.dtype))

    try:
        result = jax.eval_shape(value, x)
        jax.eval_shape(on_numpy)
    except jax.errors.TracerArrayConversionError as error:
        raise ValueError(
            f"{call} gives the state to NumPy, which cannot be differentiated. Write it with "
            "jax.numpy in place of numpy."
        ) from error
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerIntegerConversionError) as error:
        raise ValueError(
            f"{call} needs the state as Python numbers, in `if`, `float` or `math`. Write it with "
            "jax.numpy, and choose with jnp.where."
        ) from error
    except (TypeError, ValueError, IndexError, KeyError) as error:
        given = ", and u is None because the model has none" * (len(u) == 1 and u[0] is None)
        raise ValueError(f"{call} fails where x has shape {x.shape}{given}: {error}") from error
    if jnp.iscomplexobj(result):
        raise ValueError(f"{call} is complex, but it must be real.")
    return result.shape


def over_batch(function: Callable[[Array], Array], x: Float[Array, "state *batch"]) -> Array:
    """A function of one state, applied along the last axes."""
    for _ in x.shape[1:]:
        function = jax.vmap(function, -1, -1)
    return function(x)


class NodeFunctions(eqx.Module):
    """A read-only sequence of one function per node, with `None` for a relay.

    Attributes:
        groups: The functions of each structure, with their arrays stacked along a first axis.
        members: The nodes of each group.
        sizes: The number of rows of each node.
    """

    groups: tuple[Any, ...]
    members: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    sizes: tuple[int, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, functions: Sequence[Any], x: Array) -> "NodeFunctions":
        """From what `as_tree` made. One function of each structure is checked."""
        alike: dict[Any, list[int]] = {}
        for node, function in enumerate(functions):
            if function is not None:
                leaves, layout = jax.tree.flatten(function)
                kinds = ((leaf.shape, leaf.dtype) for leaf in leaves)
                alike.setdefault((layout, *kinds), []).append(node)
        sizes, groups = np.zeros(len(functions), int), []
        for nodes in alike.values():
            shape = shape_of(functions[nodes[0]], f"h[{nodes[0]}]", x)
            if len(shape) > 1 or 0 in shape:
                raise ValueError(
                    f"h[{nodes[0]}](x) has shape {shape}, but it must be a vector with an entry "
                    "for each of the node's rows. Flatten it with jnp.ravel; a relay is None."
                )
            sizes[nodes] = np.prod(shape)
            groups.append(jax.tree.map(_stack, *(functions[node] for node in nodes)))
        return cls(tuple(groups), tuple(map(tuple, alike.values())), tuple(sizes.tolist()))

    def __len__(self) -> int:
        return len(self.sizes)

    def __getitem__(self, node: Any) -> Any:
        if isinstance(node, slice):
            return [self[i] for i in range(len(self))[node]]
        group, place = _places(self.members, len(self))[:, range(len(self))[node]]
        return None if group == len(self.groups) else _member(self.groups[group], int(place))

    def __iter__(self) -> Iterator[Any]:
        return (self[node] for node in range(len(self)))

    def angles(self) -> list[int]:
        """The rows of the joined measurement that built-in sensors know to be angles."""
        starts = np.cumsum([0, *self.sizes])
        return [
            int(starts[node]) + row
            for group, nodes in zip(self.groups, self.members, strict=True)
            if isinstance(group, AbstractSensor)
            for node in nodes
            for row in group.angles
        ]

    def of_all(
        self, x: Float[Array, "state nodes runs"], within_reach: bool
    ) -> Float[Array, "rows nodes runs"]:
        """Each node's function of its own states."""

        def of_node(function: Any, x: Array) -> Array:
            return over_batch(lambda x: self._value(function, x, within_reach), x)

        mapped = jax.vmap(of_node, (0, 1), 1)
        if self.members == (tuple(range(len(self))),):
            return mapped(self.groups[0], x)
        pairs = zip(self.groups, self.members, strict=True)
        values = [mapped(group, x[:, np.array(nodes)]) for group, nodes in pairs]
        values.append(jnp.zeros_like(values[0][:, :1]))
        group, place = _places(self.members, len(self))
        firsts = np.cumsum([0, *map(len, self.members)])
        return jnp.concatenate(values, 1)[:, firsts[group] + place]

    def of_one(self, index: Array, x: Float[Array, "state"]) -> Float[Array, "rows"]:
        """The function of the node with this traced number."""
        group, place = jnp.asarray(_places(self.members, len(self)))[:, index]
        value = jnp.zeros(max(self.sizes), x.dtype)
        for number, functions in enumerate(self.groups):
            # Another node's function must not reach the gradient, where it may be NaN.
            mine = jnp.where(group == number, x, jax.lax.stop_gradient(x))
            value = jnp.where(group == number, self._value(_member(functions, place), mine), value)
        return value

    def _value(self, function: Any, x: Array, within_reach: bool = False) -> Array:
        anywhere = isinstance(function, AbstractSensor) and not within_reach
        value = jnp.asarray(function.reading(x) if anywhere else function(x), x.dtype).reshape(-1)
        spare = max(self.sizes) - len(value)
        return jnp.pad(value, (0, spare)) if spare else value


def _stack(*leaves: Any) -> Any:
    return jnp.asarray(_inputs.namespace(leaves).stack(leaves))


def _member(group: Any, place: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[place], group)


@functools.lru_cache(maxsize=64)
def _places(members: tuple[tuple[int, ...], ...], count: int) -> np.ndarray:
    """Each node's group, and its place in that. The relays' group comes after the last."""
    table = np.array([[len(members)], [0]], np.int32).repeat(count, 1)
    for group, nodes in enumerate(members):
        table[0, list(nodes)], table[1, list(nodes)] = group, range(len(nodes))
    return table

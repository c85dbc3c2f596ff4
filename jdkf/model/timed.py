"""A linear model whose `A` and `Q` come from a motion in continuous time."""

from typing import Any, final

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jdkf import _inputs
from jdkf._compile import compiled, require_fits
from jdkf.model import parse
from jdkf.model.base import as_floats, assembled
from jdkf.model.model import FIELDS, Model
from jdkf.motion import AbstractLinearMotion


@final
class TimedModel(Model):
    """A `Model` that remembers its motion `f` and the length `u` of each step.

    So it can be remade for other times, and `fit` can free the motion's numbers.
    """

    f: AbstractLinearMotion
    # A log has few different lengths, and each is discretised once.
    _lengths: Float[Array, "count"] | None
    _which: Int[Array, "steps"] | None

    def __init__(
        self, f: Any, C: Any, R: Any, x0: Any, P0: Any, u: Any = None, d: Any = None
    ) -> None:
        dtype, state = _inputs.float_dtype([C, R, x0, P0, d]), len(f.coordinates)
        if (size := _inputs.as_vector(x0, "x0").size) != state:
            raise ValueError(
                f"x0 has {size} entries, but the motion has {', '.join(f.coordinates)}."
            )
        blank = np.zeros((state, state), dtype)
        super().__init__(blank, blank, C, R, x0, P0, d=d)
        self.f, self._lengths, self._which = as_floats(f, dtype), parse.lengths(u, dtype), None
        if self._lengths is not None:
            cure = "Split the log into parts."
            require_fits("An A for each step", (len(self._lengths), state, state), dtype, cure)
            self._which = jnp.arange(len(self._lengths), dtype=jnp.int32)
            if not _inputs.is_traced(self._lengths):
                lengths, which = np.unique(np.asarray(self._lengths), return_inverse=True)
                self._lengths, self._which = jnp.asarray(lengths), jnp.asarray(which, jnp.int32)
        self.A, self.Q = _matrices(self.f, self._lengths, self._which)
        parse.common_steps({name: len(array) for name, array in self.varying().items()})
        if not _inputs.is_traced(self.Q) and not np.isfinite(self.Q).all():
            raise ValueError(f"The motion is unstable, and overflows {dtype} in the longest step.")

    @property
    def u(self) -> Float[Array, "steps"] | None:
        """The length of each step, or `None` if all have the motion's own."""
        return None if self._lengths is None else self._lengths[self._which]

    def with_motion(self, f: AbstractLinearMotion) -> "TimedModel":
        """The model with other numbers in its motion, unchecked."""
        A, Q = _matrices(f, self._lengths, self._which)
        return assembled(TimedModel, **vars(self) | {"f": f, "A": A, "Q": Q})

    def replace(self, **changes: Any) -> Model:
        """A checked copy. With a new `A`, `Q` or `b` it is a plain `Model`."""
        if {"A", "Q", "b"} & changes.keys():
            return super().replace(**changes)
        f, u = changes.pop("f", self.f), changes.pop("u", self.u)
        blank = np.zeros(self.P0.shape, self.dtype)
        rest = super().replace(A=blank, Q=blank, **changes)
        return TimedModel(f, rest.C, rest.R, rest.x0, rest.P0, u, rest.d)

    def at(self, step: Any) -> Model:
        return assembled(Model, **{name: getattr(self, name) for name in FIELDS}).at(step)


@compiled
def _matrices(f: AbstractLinearMotion, lengths: Any, which: Any) -> tuple[Array, Array]:
    A, Q = f.discretize(lengths)
    return (A, Q) if which is None else (A[which], Q[which])

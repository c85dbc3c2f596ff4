"""Filters with fixed gains, in which a gap or a lost message only switches a signal off."""

from typing import Any, ClassVar, NamedTuple, Protocol

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jdkf.core.base import AbstractFilter
from jdkf.core.halves import Covariances, Links, Observed
from jdkf.model import Model

Signals = Float[Array, "size count runs"]


class Gate(Protocol):
    """Passes or drops each of `count` signals, all `size` numbers of it together."""

    def __call__(self, signals: Signals) -> Signals: ...


class Mask(eqx.Module):
    """The gate of a known pattern. `None` passes everything."""

    passed: Bool[Array, "count *runs"] | None

    def __call__(self, signals: Signals) -> Signals:
        if self.passed is None:
            return signals
        runs = self.passed.shape[1:] or (1,)
        return jnp.where(self.passed.reshape(1, len(self.passed), *runs), signals, 0)


class Gates(NamedTuple):
    """One gate on the entries of the innovation, and one on the links."""

    entries: Gate
    links: Gate


class AbstractGatedFilter(AbstractFilter):
    """A filter whose `apply` gets `Gates` as its gains, and calls each at most once.

    An evaluator can then put in gates of its own, and see what a failure would remove. That is all
    that the exact error under random gaps and loss needs.
    """

    supports_loss: ClassVar[bool] = True
    plans_many_runs: ClassVar[bool] = True

    def plan(
        self, model: Model, memory: None, observed: Observed, links: Links
    ) -> tuple[Any, Any, Covariances]:
        return None, Gates(Mask(observed), Mask(links)), None

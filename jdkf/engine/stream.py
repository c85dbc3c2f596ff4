"""A few runs of one filter that go on for as long as wanted, a step at a time."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from jdkf.engine import noise
from jdkf.engine.errors import Errors, ErrorSystem
from jdkf.engine.samplers import Draw, OwnGains


class Stream(NamedTuple):
    """Its carry is the plan's memory, and the error system's carry."""

    system: ErrorSystem
    runs: int

    def _own_gains(self) -> OwnGains | None:
        random = self.system.conditions.is_random(self.system.filter)
        return OwnGains.of(self.system, self.runs) if random else None

    def start(self, key: PRNGKeyArray) -> tuple[Any, Any]:
        system, model = self.system, self.system.model
        normals = jax.random.normal(key, (model.state_size, self.runs), model.dtype)
        if (own := self._own_gains()) is not None:
            return own.start(normals)
        return system.filter.init_plan(model), system.start(normals)

    def advance(self, carry: tuple[Any, Any], key: PRNGKeyArray) -> tuple[tuple[Any, Any], Errors]:
        """A step of a model that is constant in time. `key` must be new."""
        system, model, missing = self.system, self.system.model, self.system.conditions.missing
        keys, step, observed = jax.random.split(key, 3), jnp.zeros((), jnp.int32), None
        # Single precision is ample for the noise, and takes half the time to draw.
        normals = jax.random.normal(keys[0], (noise.size(model), self.runs), jnp.float32)
        if missing is not None:
            draws = jax.random.uniform(keys[1], (len(missing), self.runs), jnp.float32)
            observed = draws >= missing.astype(jnp.float32)[:, None]
        draw = Draw(step, normals.astype(model.dtype), observed, keys[2], jnp.ones(self.runs))
        if (own := self._own_gains()) is not None:
            memory, _, (means, errors) = own.move(carry, draw)
        else:
            memory, gains, _ = system.plan(carry[0], step)
            means, errors = system.advance(step, gains, carry[1], draw.extended(system.noise_size))
        return (memory, means), errors

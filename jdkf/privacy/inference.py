"""The best linear unbiased attack, as a Kalman filter over the rounds.

Its state is the secrets, both substates, and the noise of this round and the last. What is still
unknown of the substates shrinks with the noise, so a square root of the covariance keeps its
relative accuracy however far the noise decays. One regression on all messages would not.
"""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jdkf import _inputs
from jdkf._compile import compiled, require_fits
from jdkf.filters.private import PrivateFilter
from jdkf.filters.private.exchange import Protocol
from jdkf.linalg import affine, kalman, psd
from jdkf.privacy.transcript import Transcript, overheard, read_attackers, require_private

# The attackers' prior on a secret is this many times as wide as the noise, which stands for none.
PRIOR_WIDTH = 1e6
# A secret whose variance stays above this share of the prior's is not identified.
UNIDENTIFIED = 1e-4
# A variance below this share of the prior's is rounding, and would overstate privacy.
REVEALED = 1e-25
# Messages are resolved to this fraction of the uncertainty. Below it lies only rounding.
RESOLUTION = 2e-14


def attacker_mse(
    filter: PrivateFilter, attackers: Any, *, rounds: int | None = None
) -> Float[Array, "nodes state"]:
    """The error of the best linear unbiased attack on each node's `psi`, within one step.

    The attackers know every weight, and pool their own substates and noise with their neighbours'
    messages. The work is always in float64, so under a trace it needs JAX's 64-bit mode.

    Args:
        filter: The filter whose protocol the nodes follow.
        attackers: A node, or a list of nodes that pool what they know.
        rounds: How many rounds they have seen. By default, all of the filter's.

    Returns:
        The mean squared error, with a column for each column of `filter.coupling`. In units of
        `(noise_std + split_std)^2`, a figure below 1e-13 is given as zero. One above 1e8 is given
        as `inf`: the attackers cannot identify that secret.

    Examples:
        >>> import jdkf
        >>> network = jdkf.Network.ring(5)
        >>> filter_ = jdkf.PrivateFilter(network, noise_std=1, step_size=0.25, decompose=False)
        >>> [f"{mse:.3f}" for mse in jdkf.privacy.attacker_mse(filter_, attackers=[4])[:, 0]]
        ['0.131', '0.984', '0.984', '0.131', '0.000']
    """
    attackers = read_attackers(attackers, require_private(filter).network)
    rounds = filter.rounds if rounds is None else _inputs.as_count(rounds, "rounds")
    require_room(filter, filter.coupling.shape[1])
    with double_precision("attacker_mse", filter):
        return leak(filter, attackers, rounds).astype(filter.decay.dtype)


def attack(filter: PrivateFilter, transcript: Transcript) -> Float[Array, "nodes state"]:
    """Estimate every node's `psi` from what the attackers saw. Its error is `attacker_mse`.

    Where that is `inf`, the estimate is only a guess. Under a trace it needs JAX's 64-bit mode.

    Args:
        filter: The filter whose protocol the nodes followed.
        transcript: What `record` returned.

    Examples:
        >>> import jax, jdkf
        >>> filter_ = jdkf.PrivateFilter(jdkf.Network.path(2), noise_std=1, rounds=100)
        >>> seen = jdkf.privacy.record(filter_, [7, 0], attackers=1, key=jax.random.key(0))
        >>> print(f"{jdkf.privacy.attack(filter_, seen)[0, 0]:.2f}")
        7.00
    """
    if not isinstance(transcript, Transcript) or transcript.messages.ndim != 3:
        raise TypeError("transcript must be one result of privacy.record. Use jax.vmap for many.")
    network = require_private(filter).network
    if overheard(network, read_attackers(transcript.attackers, network)) != transcript.senders:
        raise ValueError("The transcript was recorded on another network than the filter's.")
    require_room(filter, transcript.messages.shape[2])
    with double_precision("attack", filter, transcript):
        return _attack(filter, transcript).astype(transcript.messages.dtype)


def require_room(filter_: PrivateFilter, size: int) -> None:
    filter_.require_size(size)
    rows = 5 * filter_.network.num_nodes
    require_fits("The attack", (size, rows, 2 * rows), np.float64, "Use fewer nodes.")


@contextlib.contextmanager
def double_precision(purpose: str, *arguments: Any) -> Iterator[None]:
    if not _inputs.setting("enable_x64") and _inputs.in_trace(arguments):
        raise ValueError(
            f"{purpose} needs float64: in float32 rounding hides what the late rounds leak, which "
            f"would overstate privacy. Under jit, vmap or grad it cannot switch by itself. "
            f"{_inputs.ENABLE_X64}"
        )
    with jax.enable_x64(True):
        yield


@compiled
def leak(filter_: PrivateFilter, attackers: tuple[int, ...], rounds: int) -> Array:
    senders, size = overheard(filter_.network, attackers), filter_.coupling.shape[1]
    seen = jnp.zeros((rounds, 2 * len(attackers) + len(senders), size))
    return _infer(filter_, attackers, seen, 0.0)[1]


@compiled
def _attack(filter_: PrivateFilter, transcript: Transcript) -> Array:
    seen = jnp.concatenate([transcript.public, transcript.private, transcript.messages], axis=1)
    rounding = float(jnp.finfo(seen.dtype).eps) * jnp.abs(jax.lax.stop_gradient(seen)).max()
    return _infer(filter_, transcript.attackers, seen.astype(float), rounding.astype(float))[0]


def _infer(
    filter_: PrivateFilter,
    attackers: tuple[int, ...],
    seen: Float[Array, "rounds rows state"],
    rounding: Any,
) -> tuple[Array, Array]:
    """The estimate of the secrets and its variance. Coordinates are attacked one by one."""
    protocol = filter_.protocol(seen.shape[2], seen.dtype)
    own, senders = np.array(attackers), np.array(overheard(filter_.network, attackers))

    def one(coupling: Array, seen: Array) -> tuple[Array, Array]:
        return _filter_rounds(
            protocol._replace(coupling=coupling[:, None]), own, senders, seen, rounding
        )

    mean, variance = jax.vmap(one, in_axes=-1, out_axes=-1)(protocol.coupling, seen)
    return mean, variance.at[own].set(0)


def _filter_rounds(
    protocol: Protocol, own: np.ndarray, senders: np.ndarray, seen: Array, rounding: Any
) -> tuple[Array, Array]:
    nodes = len(protocol.mixing)
    secret, public, private, before, noise = affine.unit_columns([jnp.zeros((nodes, 1, 1))] * 5)
    messages = public + noise - before
    rows = affine.pack([public[own], private[own], messages[senders]])
    transition = affine.pack([secret, *protocol.round(public, private, messages), noise, 0 * noise])

    scale = jax.lax.stop_gradient(protocol.noise_std + protocol.split_std)
    width = PRIOR_WIDTH * jnp.where(scale > 0, scale, 1)
    directions = [width * (secret + public + private), protocol.split_std * (public - private)]
    root = jnp.pad(affine.pack(directions).T, ((0, 0), (0, 3 * nodes)))

    def advance(carry: tuple[Array, Array], inputs: tuple[Array, Array]) -> tuple[Any, None]:
        (mean, root), (deviation, y) = carry, inputs
        root = jnp.concatenate([root, deviation * affine.pack(noise).T], axis=1)
        floor = RESOLUTION * jnp.abs(jax.lax.stop_gradient(root[nodes:])).max() + 1e-60 * width
        variances = jnp.full(len(rows), floor**2 + rounding**2)
        update = kalman.update(
            root, kalman.Sensors(jnp.zeros((len(rows),) * 2), rows, variances, rows)
        )
        mean += update.gain @ (y - rows @ mean)
        return (transition @ mean, psd.compress(transition @ update.root)), None

    inputs = (protocol.noise_scales(len(seen)), seen)
    (mean, root), _ = jax.lax.scan(advance, (jnp.zeros(5 * nodes), root), inputs)
    variance = (root[:nodes] ** 2).sum(1)
    variance = jnp.where(variance < REVEALED * width**2, 0, variance)
    return mean[:nodes], jnp.where(variance > UNIDENTIFIED * width**2, jnp.inf, variance)

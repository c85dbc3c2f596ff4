"""What one node can do in a step."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jdkf.core import checks
from jdkf.core.manner import Verdicts
from jdkf.core.radio import AbstractRadio
from jdkf.core.share import Share, View
from jdkf.core.weights import read_weights
from jdkf.estimate import Estimate, unchecked_estimate
from jdkf.linalg import kalman, psd, small
from jdkf.linalg.doubling import sandwich

# The standard normal numbers per step and run from which the nodes' keys are made.
KEY_NUMBERS = 4
Pair = tuple[Float[Array, "state"], Float[Array, "state state"]]


@small.batched_last
def _predicted(cov: Array, A: Array, Q: Array) -> Array:
    most = small.ceiling(cov.dtype) ** 2
    cov = jnp.clip(sandwich(A, cov) + Q, -most, most)
    return (cov + small.transpose(cov)) / 2


@small.batched_last
def _updated(cov: Array, *sensors: Array) -> tuple[Array, Array]:
    """The gain, and the covariance after it."""
    independent = kalman.decorrelate(*sensors)
    update = kalman.update(psd.root(cov), independent)
    return kalman.measurement_gain(update.gain, independent), small.gram(update.root)


@small.batched_last
def _informed(*sensors: Array) -> tuple[Array, Array]:
    """`C' R^-1` and `C' R^-1 C`."""
    independent = kalman.decorrelate(*sensors)
    weighed = small.transpose(kalman.weighed_rows(independent))
    matrix = small.matmul(weighed, independent.rows)
    return kalman.measurement_gain(weighed, independent), (matrix + small.transpose(matrix)) / 2


@small.batched_last
def _absorbed(cov: Array, matrix: Array) -> Array:
    return small.gram(kalman.inform(psd.root(cov), matrix))


class Node:
    """The operations of one node, which `AbstractNodeFilter.advance` gets as its argument `node`.

    A measurement `y` has as many entries as the node with the most rows. Those past the node's
    own, and those that are missing, are NaN.

    Attributes:
        index: The node's number, as a traced integer.
        num_nodes: The number of nodes in the network.
    """

    index: Int[Array, ""]
    num_nodes: int

    def __init__(self, view: View, radio: AbstractRadio, noise: Array | None) -> None:
        self._view, self.radio, self._noise = view, radio, noise
        # The last estimate and this step's measurement, once a step has begun.
        self._last = unchecked_estimate(view.model.x0, view.model.P0)
        self._y = jnp.full(view.model.rows.height, jnp.nan, view.model.dtype)
        self.index, self.num_nodes, self.used_key = radio.index, radio.graph.num_nodes, False

    @property
    def share(self) -> Share:
        """This step's `A`, `Q` and `b`, and the node's own `C`, `R` and `d`, padded with zeros.

        Of a nonlinear model they are those at the node's last estimate and at its prediction.
        """
        motion = self._view.moving(self._last)
        if self._view.model.is_linear:
            return motion
        return Share(*motion[:3], *self._view.sensing(self.predict(self._last), self._y)[3:])

    @property
    def key(self) -> PRNGKeyArray:
        """A random key that is fresh for each node, step and run. Split it to draw twice."""
        self.used_key = True
        noise = jnp.zeros(KEY_NUMBERS) if self._noise is None else self._noise
        bits = jax.lax.bitcast_convert_type(noise.astype(jnp.float32), jnp.uint32)
        key = jax.random.wrap_key_data(bits[:2], impl="threefry2x32")
        for word in (*bits[2:], self.index):
            key = jax.random.fold_in(key, word)
        return key

    @property
    def neighbours(self) -> Int[Array, "places"]:
        """The node at each place of what `exchange` returns, or -1 at a spare place."""
        return self.radio.at_places(jnp.asarray(self.radio.graph.senders) + 1) - 1

    def predict(self, estimate: Estimate) -> Estimate:
        """The estimate one step later: `A x + b`, and `A P A' + Q` if it has a covariance."""
        share = self._view.moving(self._read(estimate, "predict"))
        mean = share.predicted(estimate.mean)
        if estimate.cov is None:
            return unchecked_estimate(mean, None)
        cov = _predicted(estimate.cov[..., None], share.A[..., None], share.Q[..., None])
        return unchecked_estimate(mean, cov[..., 0])

    def update(self, estimate: Estimate, y: Float[Array, "rows"]) -> Estimate:
        """The Kalman update with the node's own sensor. NaN entries are skipped."""
        cov, share = self._cov(estimate, "update"), self._view.sensing(estimate, y)
        gain, cov = _updated(cov, *share.sensors(y))
        return unchecked_estimate(share.corrected(estimate.mean, gain, y), cov[..., 0])

    def information(self, estimate: Estimate, y: Float[Array, "rows"]) -> Pair:
        """`(C' R^-1 (y - d), C' R^-1 C)` of the entries that are present.

        A nonlinear sensor is linearised at `estimate`. One without noise gives NaN.
        """
        share = self._view.sensing(self._read(estimate, "information"), y)
        gain, matrix = _informed(*share.sensors(y))
        centred = jnp.where(jnp.isnan(y), 0, y - share.d)
        return small.matvec(gain, centred[:, None])[:, 0], matrix[..., 0]

    def absorb(self, estimate: Estimate, information: Pair) -> Estimate:
        """The estimate with `(u, U)` added: `P = (P^-1 + U)^-1`, and `x + P (u - U x)`."""
        cov, (vector, matrix) = self._cov(estimate, "absorb"), information
        cov, seen = (
            _absorbed(cov, matrix[..., None]),
            small.matvec(matrix[..., None], estimate.mean[:, None]),
        )
        change = small.matvec(cov, vector[:, None] - seen)[:, 0]
        return unchecked_estimate(estimate.mean + change, cov[..., 0])

    def exchange(self, message: Any, send: Any = True) -> tuple[Any, Bool[Array, "places"]]:
        """Offer a message to the neighbours, and take theirs.

        Args:
            message: Any pytree. A Python number in it is known to all, and is not counted as sent.
            send: Whether this node sends. It may depend on the data.

        Returns:
            The neighbours' messages along a new first axis, and which of them arrived. The axis is
            as long as the largest degree, and a neighbour keeps its place from step to step. A
            message that did not arrive is zero.
        """
        if send is not True:
            send = jnp.asarray(send)
            if send.size != 1 or send.dtype != bool:
                raise ValueError(
                    f"send must be one truth value, not {send.dtype}{list(send.shape)}."
                )
            send = send.reshape(())
        return self.radio.exchange(message, send)

    def sum(self, message: Any) -> Any:
        """The node's own message plus all that arrived, in one exchange. `sum(1)` counts them."""
        return self.radio.total(message)

    def average(self, message: Any, weights: Any = "metropolis", rounds: float = 1) -> Any:
        """Average as `ConsensusFilter` does, with its `weights` and `rounds`.

        The weight of a lost message stays with the receiver.
        """
        taken = read_weights(self.radio.graph, weights)
        return self.radio.average(message, taken, checks.as_rounds(rounds))

    def _begin(self, last: Estimate, y: Array) -> tuple[Array, Verdicts | None]:
        """Open a step. A measurement that a gate rejects becomes a gap."""
        gated = self._view.manner.probability is not None
        verdicts = self._view.judge(self.predict(last), y) if gated else None
        self._last, self._y = (
            last,
            y if verdicts is None else jnp.where(verdicts.rejected, jnp.nan, y),
        )
        return self._y, verdicts

    def _read(self, estimate: Any, name: str) -> Estimate:
        shape = self._view.b.shape
        if not isinstance(estimate, Estimate) or estimate.mean.shape != shape:
            found = (
                estimate.mean.shape if isinstance(estimate, Estimate) else type(estimate).__name__
            )
            raise ValueError(f"node.{name} takes an Estimate with a mean of {shape}, not {found}.")
        return estimate

    def _cov(self, estimate: Estimate, name: str) -> Array:
        if (cov := self._read(estimate, name).cov) is None:
            raise ValueError(f"node.{name} needs an Estimate with a covariance.")
        variances = jnp.diagonal(cov)
        return jnp.where(variances.min() < -1e-3 * variances.max(), jnp.nan, cov)[..., None]

"""The least error that a network allows."""

from jaxtyping import Array, Float, PRNGKeyArray

from jdkf import _inputs
from jdkf.core import checks
from jdkf.engine import errors
from jdkf.engine.conditions import Conditions
from jdkf.engine.planned import plan_covariances
from jdkf.evaluation.posterior import posterior_bound
from jdkf.filters.sharing import MeasurementSharingFilter, pipeline
from jdkf.model import Model, NonlinearModel
from jdkf.network import Network


def cramer_rao_bound(
    model: Model | NonlinearModel,
    network: Network,
    steps: int,
    rounds: float = 1,
    *,
    key: PRNGKeyArray | None = None,
    runs: int = 1000,
) -> Float[Array, "steps nodes state state"]:
    """The least error covariance that any filter can have at each node and step.

    It is the covariance of the state given every measurement that can have reached the node, so
    `MeasurementSharingFilter` attains it. Of a nonlinear model it is the posterior bound of
    Tichavsky, Muravchik and Nehorai, which a filter need not attain. That counts what sensors
    measure, and not the news that the target is in or out of their sight.

    Args:
        model: The system.
        network: The links and their latency. They must not lose messages.
        steps: The number of steps.
        rounds: The exchanges per step, or `math.inf`.
        key: A JAX random key, for a nonlinear model.
        runs: The number of paths over which its expectations are taken.

    Examples:
        >>> import jdkf
        >>> model = jdkf.Model(A=1, Q=0, C=[1, None], R=1, x0=0, P0=1)
        >>> bound = jdkf.cramer_rao_bound(model, jdkf.Network.path(2, latency=1), steps=2)
        >>> bound[:, 1, 0, 0].round(4).tolist()
        [1.0, 0.5]
    """
    filter_, steps = MeasurementSharingFilter(network, rounds), _inputs.as_steps(steps)
    if network.loss is not None:
        raise ValueError(
            "cramer_rao_bound does not support lossy links. The bound for "
            "network.replace(loss=None) holds under loss too."
        )
    checks.require_same_nodes(model, network)
    if isinstance(model, NonlinearModel):
        model.require_steps(steps)
        key, runs = _inputs.as_key(key, "the posterior bound"), _inputs.as_count(runs, "runs", 2)
        stages = pipeline(network.graph, filter_.rounds, network.latency)
        return posterior_bound(model, stages, steps, runs, key)
    errors.admit([filter_], model, None, steps)
    bound = plan_covariances(filter_, model, steps, Conditions())
    checks.require_finite(filter_, model, bound)
    return bound

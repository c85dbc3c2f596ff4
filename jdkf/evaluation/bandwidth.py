"""What a filter asks of a network."""

from typing import Any

from jdkf.engine import errors
from jdkf.model import Model, NonlinearModel


def bandwidth(filter: Any, model: Model | NonlinearModel) -> Any:
    """The numbers that a filter sends per step, on each directed link.

    A covariance counts as a full matrix. A filter with a sink sends to node number `N`.

    Args:
        filter: A filter, or a dict or list of them.
        model: The model, which sets the sizes of the messages.

    Returns:
        A dict from `(sender, receiver)` to a count, or the same container of them.

    Examples:
        >>> import jdkf
        >>> model = jdkf.Model(A=1, Q=1, C=[1, 1], R=[1, 1], x0=0, P0=1)
        >>> jdkf.bandwidth(jdkf.ConsensusFilter(jdkf.Network.path(2), rounds=3), model)
        {(0, 1): 6, (1, 0): 6}
    """
    filters, wrap = errors.unwrap(filter)
    admitted = errors.admit(filters, model, None, 1)[0]
    return wrap([filter_.messages(admitted) for filter_ in filters])

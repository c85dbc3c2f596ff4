"""`fit`."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jdkf import _inputs
from jdkf._progress import Advance, progress_of
from jdkf.core import checks
from jdkf.design.fitting import result
from jdkf.design.fitting.likelihood import Likelihood
from jdkf.design.fitting.parameters import Parameters
from jdkf.design.fitting.precision import Precision, precision
from jdkf.design.fitting.result import Fit
from jdkf.design.fitting.search import search
from jdkf.evaluation import stepwise
from jdkf.linalg import scoring
from jdkf.model import Model, NonlinearModel

# The observed information takes a pass for each parameter. By default it may take this many steps.
OBSERVED_STEPS = 100_000


def fit(
    model: Model | NonlinearModel | Sequence[Model | NonlinearModel],
    ys: Any,
    free: Sequence[str] | str,
    *,
    progress: bool | None = None,
    max_steps: int = 300,
    information: str | None = None,
) -> Fit:
    """Fit some of a model's numbers to records, by maximum likelihood.

    The search starts from the model's own numbers and finds the nearest maximum. A covariance
    keeps its diagonal or block form, a singular one its range, and a motion's `F` its zeros. The
    work is in float64, whatever the model's dtype. Of a `NonlinearModel` the likelihood is the
    extended filter's.

    Args:
        model: The model, or a list with one for each record. These share the free numbers, which
            start from the first model's.
        ys: A record or a batch of records as for `run`, or a list of records of any lengths.
        free: What to fit: `A`, `Q`, `C`, `R`, `b`, `d`, `x0` and `P0`; a motion's `q`, `q_turn` and
            `F`; the sensors' `position`; or an array bound in a function, by its name there. An
            index frees a part, as in `"d[1:]"` or `"A[0,1]"`.
        progress: Whether to show progress. By default it is shown on a terminal.
        max_steps: The most steps to take. Each is one pass over the records.
        information: Where the standard errors come from. `"observed"` is the curvature of the
            log-likelihood, which takes another pass for each parameter. `"expected"` takes none,
            and is the same on a long record that the model fits. By default it is the first
            while the steps times the parameters are at most 100,000.

    Returns:
        The fitted `model` with its `log_likelihood`, `converged`, `estimates`, `standard_errors`
        and `undetermined`. It prints as a table.

    Examples:
        >>> import jdkf
        >>> model = jdkf.Model(A=0, Q=0, C=[1], R=1, x0=0, P0=0)
        >>> fitted = jdkf.fit(model, [1, 3, 5, 7], free=["d", "R"])
        >>> [f"{fitted.estimates[name].item():.2f}" for name in ("d", "R")]
        ['4.00', '5.00']
        >>> fitted.converged, f"{fitted.standard_errors['d'].item():.2f}"
        (True, '1.12')
    """
    if _inputs.is_traced(model, ys):
        raise TypeError("fit cannot run under jit, vmap or grad. jdkf.log_likelihood can.")
    if information not in (None, "observed", "expected"):
        raise ValueError(f'information is {information!r}. Give "observed", "expected" or None.')
    max_steps, pairs = _inputs.as_count(max_steps, "max_steps", 0), _pairs(model, ys)
    first = pairs[0][0]
    parameters = Parameters(first, free)
    work = len(parameters.start) * sum(len(record) for _, record in pairs)
    observed = information == "observed" if information else work <= OBSERVED_STEPS

    with progress_of("Fitting", progress) as advance, jax.enable_x64(True):
        likelihood = Likelihood(parameters, pairs)
        score = likelihood(parameters.start)
        if not scoring.is_sound(score):
            raise ValueError(
                "The likelihood or its gradient is not finite at the start. Is the model unstable "
                "where nothing measures it, or a function or its derivative not finite?"
            )
        if not score.readings:
            raise ValueError("ys has nothing to fit: every entry is missing, or known exactly.")
        report = _reporter(advance, 0.7 if observed else 1)
        summit = search(likelihood, parameters, score, max_steps, report)
        found = precision(likelihood, summit, parameters, observed)
        point = _resolvable(parameters, first, summit.point, found)
        if (point != summit.point).any():
            summit = summit._replace(point=point, score=likelihood(point))
    if summit.failure:
        _inputs.warn(f"The fit did not converge. {summit.failure}")
    return _result(parameters, first, summit, found)


def _pairs(model: Any, ys: Any) -> list[tuple[Any, np.ndarray]]:
    """Each checked record with its model."""
    if isinstance(model, list | tuple):
        listed = isinstance(ys, list | tuple) or getattr(ys, "ndim", 0) == 3
        if not model or not listed or len(ys) != len(model):
            raise ValueError(f"There are {len(model)} models, so ys must list as many records.")
        given = list(zip(model, ys, strict=True))
    else:
        given = [(model, record) for record in (ys if _lists_records(model, ys) else [ys])]
    pairs = []
    for number, pair in enumerate(given):
        try:
            checked, batch = stepwise.admitted(*pair)
        except ValueError as error:
            raise ValueError(f"Record {number}: " * (len(given) > 1) + str(error)) from None
        pairs += [(checked, y) for y in np.asarray(batch, float).reshape(-1, *batch.shape[-2:])]
    return pairs


def _lists_records(model: Any, ys: Any) -> bool:
    """Whether `ys` lists whole records, rather than the rows of one, or its nodes' parts."""
    if not isinstance(ys, list | tuple) or not ys or any(part is None for part in ys):
        return False
    meas = getattr(model, "measurement_size", None)
    shapes = (_inputs.as_array(part, "ys", allow_nan=True).shape for part in ys)
    return all(
        shape[1:] == (meas,) or (meas == 1 and len(shape) == 1 and shape[0] > 1) for shape in shapes
    )


def _reporter(advance: Advance, share: float) -> Callable[[float], None]:
    """Progress is the digits by which the promised gain has fallen, of those that it must."""
    most = done = 0.0

    def report(left: float) -> None:
        nonlocal most, done
        digits = math.log(max(left / scoring.TOLERANCE, 1))
        most = max(most, digits)
        now = max(done, share * (1 - digits / most) if most else share)
        advance(now - done)
        done = now

    return report


def _resolvable(
    parameters: Parameters, start: Any, point: np.ndarray, found: Precision
) -> np.ndarray:
    """Lift a sensor's variance from next to zero to the least that filters take in this dtype."""
    if not start.is_linear or "R" not in parameters.places:
        return point
    model, point = parameters.model_at(point, start), point.copy()
    seen = np.asarray(model.C.stacked, float) ** 2 @ np.asarray(model.P0, float).diagonal()
    floors = 2 * seen.reshape(-1, seen.shape[-1]).max(0) / checks.widest_ratio(model.dtype)
    for place, floor in zip(parameters.places["R"].diagonal(), floors, strict=True):
        if found.notes[place] == result.AT_ZERO:
            own = parameters.slopes[place] == 1
            point[own] = np.maximum(point[own], floor)
    return point


def _result(parameters: Parameters, start: Any, summit: scoring.Summit, found: Precision) -> Fit:
    values = parameters.expand(summit.point, parameters.values(start))

    def by_name(array: np.ndarray, absent: Callable[[str], float]) -> dict[str, np.ndarray]:
        return {k: np.where(x < 0, absent(k), array[x]) for k, x in parameters.places.items()}

    def absent(name: str) -> float:
        return 0 if name == "R" else np.nan

    rows = tuple(
        result.Row(name, float(values[place]), float(found.errors[place]), found.notes[place])
        for place, name in parameters.labels.items()
    )
    return Fit(
        parameters.model_at(summit.point, start),
        float(summit.score.value),
        by_name(values, absent),
        by_name(found.errors, absent),
        found.information,
        int(summit.score.readings),
        summit.steps,
        summit.failure,
        rows,
    )

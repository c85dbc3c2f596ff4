"""Evaluating several filters at each value of one quantity."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jdkf import _inputs
from jdkf._progress import Advance, progress_of
from jdkf.core import checks
from jdkf.core.base import AbstractFilter
from jdkf.engine import conditions, errors
from jdkf.engine.focus import read_coordinates
from jdkf.evaluation.exact import exact_error, require_exact
from jdkf.evaluation.monte_carlo import monte_carlo, read_runs
from jdkf.report import candidates, scoring
from jdkf.report.compare import require_bearable
from jdkf.report.measure import Measure
from jdkf.report.trends import Sweep
from jdkf.scenarios.scenario import usual_coordinates


class Case(NamedTuple):
    """The evaluators' arguments at one value."""

    filters: dict[str, AbstractFilter]
    model: Any
    truth: Any
    missing: Any


def sweep(
    filters: Any,
    model: Any,
    values: Iterable[Any],
    key: PRNGKeyArray | None = None,
    *,
    label: str = "value",
    repeats: int | None = None,
    steps: int | None = None,
    runs: int = 1000,
    truth: Any = None,
    missing: Any = None,
    coordinates: Any = None,
    average: bool | int = False,
    rmse: bool = False,
    progress: bool | None = None,
) -> Sweep:
    """The mean error of filters against rounds, loss, noise, radius or anything else.

    Each of `filters`, `model`, `truth` and `missing` may be a function of the value. An error is
    exact where it can be, and otherwise sampled, on the same noise at every value.

    Args:
        filters: A filter, or a dict or list of them, with the same names at every value.
        model: The model that the filters believe.
        values: The values to go through: numbers or words.
        key: A JAX random key, if any error must be sampled.
        label: What the values are, for the table and the plot.
        repeats: How many random cases, such as graphs, to average at each value. The functions
            then take the value and a seed from 0, and the standard error is that over the cases.
        steps: The number of steps. By default 100, or all that the model covers.
        runs: The number of Monte Carlo runs for each case.
        truth: The model that really generates the data, if it differs.
        missing: The probability that a measurement is missing, as for `monte_carlo`.
        coordinates: The coordinates that count, as for `compare`.
        average: The steps to average, as for `compare`.
        rmse: Whether to give the root of the MSE.
        progress: Whether to show progress. By default, only on a terminal.

    Examples:
        >>> import jdkf
        >>> def noisy(R):
        ...     return jdkf.Model(A=1, Q=0, C=[1], R=R, x0=0, P0=1)
        >>> result = jdkf.sweep({"KF": jdkf.CentralFilter()}, noisy, [1, 3], label="R", steps=3)
        >>> result.mean["KF"].round(4).tolist()
        [0.25, 0.5]
    """
    values = read_values(values)
    seeds = [()] if repeats is None else [(i,) for i in range(read_repeats(repeats))]
    given = filters, model, truth, missing
    if not any(map(callable, given)):
        raise ValueError("Nothing varies: make filters, model, truth or missing a function.")
    cases = [[_case(given, label, value, *seed) for seed in seeds] for value in values]
    first = cases[0][0]
    checks.require_model(first.model)
    if steps is None:
        covered = [getattr(each, "steps", None) for each in (first.model, first.truth)]
        steps = min(filter(None, covered), default=100)
    known = usual_coordinates(first.model)
    measure = Measure.of(known, _inputs.as_steps(steps), coordinates, average, rmse)
    return evaluate(cases, values, str(label), measure, key, runs, progress)


def read_values(values: Any) -> tuple[Any, ...]:
    if isinstance(values, str | dict) or not np.iterable(values) or not (values := list(values)):
        raise ValueError(f"values must be a list of numbers or words, not {values!r}.")
    values = [each.item() if getattr(each, "ndim", None) == 0 else each for each in values]
    for each in values:
        if not isinstance(each, int | float | str) or each != each:
            raise ValueError(
                f"values must be numbers or words, but it holds {each!r}. To go through other "
                "things, give their names and look them up in your functions."
            )
    return tuple(values)


def read_repeats(repeats: Any, name: str = "repeats") -> int:
    return _inputs.as_count(repeats, name, 2)


def _case(given: tuple[Any, ...], label: str, *point: Any) -> Case:
    try:
        filters, *rest = (each(*point) if callable(each) else each for each in given)
        return Case({name: make() for name, make in candidates.given(filters).items()}, *rest)
    except ValueError as error:
        raise ValueError(f"At {label} = {point[0]}: {error}") from error
    except TypeError as error:
        error.add_note(f"sweep calls its functions with the value{' and a seed' * len(point[1:])}.")
        raise


def evaluate(
    cases: list[list[Case]],
    values: tuple[Any, ...],
    label: str,
    measure: Measure,
    key: Any,
    runs: int,
    progress: bool | None,
) -> Sweep:
    """`cases` has a row of repeats for each value. All are checked before any is evaluated."""
    first, repeats, runs = cases[0][0], len(cases[0]), read_runs(runs, 0)
    require_bearable(runs, measure.steps * repeats * len(values))
    if _inputs.is_traced(cases, key):
        raise ValueError("sweep cannot be traced. Use exact_error or monte_carlo under jit.")
    key = _inputs.as_key(key, "Monte Carlo") if runs and key is not None else None
    points = [(i, j) for i in range(len(values)) for j in range(repeats)]
    found = np.zeros((len(values), repeats, len(first.filters), 2))
    share = 1 / found[..., 0].size
    try:
        for i, j in points:
            _admit(cases[i][j], first, measure, key is not None)
        with progress_of(f"Sweeping {len(points)} cases", progress) as advance:
            for i, j in points:
                own = key if key is None or repeats == 1 else jax.random.fold_in(key, j)
                figures = _errors(cases[i][j], measure, own, runs, lambda n: advance(n * share))
                found[i, j] = [figures[name] for name in first.filters]
    except ValueError as error:
        raise ValueError(f"At {label} = {values[i]}: {error}") from None
    mse, stderr = found[..., 0].mean(1), found[:, 0, :, 1]
    if repeats > 1:
        sound = np.where(np.isinf(mse)[:, None], 0, found[..., 0])
        # Taken about the first case, cases that are all alike give exactly zero.
        spread = (sound - sound[:, :1]).std(1, ddof=1)
        stderr = np.where(np.isinf(mse), np.inf, spread / repeats**0.5)
    stderr = np.vectorize(measure.shown_stderr)(mse, stderr)
    return Sweep(
        label,
        values,
        dict(zip(first.filters, measure.shown(mse).T, strict=True)),
        dict(zip(first.filters, stderr.T, strict=True)),
        measure,
        runs if found[..., 1].any() else 0,
        repeats,
        [name for name, filter_ in first.filters.items() if scoring.is_baseline(filter_)],
    )


def _admit(case: Case, first: Case, measure: Measure, may_sample: bool) -> None:
    if case.filters.keys() != first.filters.keys():
        raise ValueError(f"The filters are {[*case.filters]}, but at first {[*first.filters]}.")
    filters, steps = list(case.filters.values()), measure.steps
    model, truth = errors.admit(filters, case.model, case.truth, steps)
    if measure.coordinates is not None:
        read_coordinates(measure.coordinates, model.state_size)
    each = conditions.read_conditions(filters, model, steps, case.missing)
    for filter_, own in () if may_sample else zip(filters, each, strict=True):
        try:
            require_exact(filter_, model, truth, own, "An exact error")
        except ValueError as error:
            cure = "To sample in a sweep, give it runs and key=jax.random.key(0)."
            raise ValueError(f"{cure} {error}") from None


def _errors(
    case: Case, measure: Measure, key: Any, runs: int, done: Advance
) -> dict[str, tuple[float, float]]:
    """Each filter's MSE, averaged over the nodes, and its standard error. `done` counts them."""
    options, found = {"truth": case.truth, "missing": case.missing}, {}
    for name, filter_ in case.filters.items():
        try:
            error = exact_error(filter_, case.model, measure.steps, **options)
            found[name] = measure.mse(error).mean(), 0.0
            done(1)
        except ValueError:
            if key is None:
                raise
    if rest := {name: filter_ for name, filter_ in case.filters.items() if name not in found}:
        sampled = monte_carlo(
            rest, case.model, measure.steps, runs, key, **options, **measure.sampling
        )
        found |= {n: (measure.mse(e).mean(), measure.stderr(e)[1]) for n, e in sampled.items()}
        done(len(rest))
    return found

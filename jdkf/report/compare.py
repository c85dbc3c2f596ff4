"""Evaluating several filters on one problem."""

from collections.abc import Iterable
from typing import Any

from jaxtyping import PRNGKeyArray

from jdkf import _inputs
from jdkf._progress import progress_of
from jdkf.engine import conditions, errors
from jdkf.engine.planned import require_steps_fit
from jdkf.engine.truth import read_law
from jdkf.evaluation.monte_carlo import read_runs
from jdkf.filters.weighted.parse import read_message_size
from jdkf.model import Model, NonlinearModel
from jdkf.network import Network
from jdkf.report import candidates
from jdkf.report.comparison import Comparison
from jdkf.report.contest import Contest
from jdkf.report.measure import Measure
from jdkf.report.trial import Trial
from jdkf.scenarios.scenario import Scenario

MOST_WORK = 10**10


def compare(
    model: Model | NonlinearModel,
    network: Network,
    key: PRNGKeyArray | None = None,
    *,
    filters: Any = None,
    steps: int | None = None,
    runs: int | None = None,
    truth: Model | NonlinearModel | None = None,
    missing: Any = None,
    observed: Any = None,
    links: Any = None,
    noise: Any = None,
    message_size: int | Iterable[int] | None = None,
    coordinates: Any = None,
    average: bool | int = False,
    rmse: bool = False,
    names: Iterable[str] | None = None,
    positions: Any = None,
    progress: bool | None = None,
) -> Comparison:
    """Rank filters by their exact error, and check it by Monte Carlo on shared noise.

    Args:
        model: The model that the filters believe.
        network: The links of the default filters. One that you give keeps its own.
        key: A JAX random key, unless `runs` is zero.
        filters: A dict or list of filters. By default: central, local, consensus, intersection,
            KCF, diffusion, ICF, sharing, BLUE, fixed-gain BLUE and the optimised WDKF; on a
            nonlinear model, the first seven. A default that does not apply is skipped with its
            reason.
        steps: The number of steps. By default 100, or all that the model and the schedules cover.
        runs: The number of Monte Carlo runs: by default 10,000, or 1,000 if the model or the truth
            is nonlinear. With 0, only the exact figures are given, and a filter that has none is
            skipped or refused.
        truth: The model that really generates the data, if it differs.
        missing: The probability that a measurement is missing, as for `monte_carlo`.
        observed: A known schedule of measurements, as for `monte_carlo`.
        links: A known schedule of links, as for `monte_carlo`.
        noise: A function that draws the truth's noise, as for `monte_carlo`.
        message_size: One or several sizes of short messages. Each adds a WDKF that is optimised
            for it to the default filters.
        coordinates: The coordinates that count, by number or by a motion's names, such as
            `["x", "y"]`. By default all.
        average: `True` for the mean over all steps, or `n` for that over the last `n`. By default
            the figures are for the last step.
        rmse: Whether tables and plots give the root of the MSE.
        names: A name for each node.
        positions: Where each node is, for `plot_network`. A sensor's own position comes first.
        progress: Whether to show progress. By default, only on a terminal.

    Examples:
        >>> import jdkf
        >>> model = jdkf.Model(A=0.9, Q=1, C=[1, 2], R=[1, 1], x0=0, P0=1)
        >>> filters = {"alone": jdkf.LocalFilter(), "together": jdkf.CentralFilter()}
        >>> list(jdkf.compare(model, jdkf.Network.path(2), filters=filters, runs=0).filters)
        ['together', 'alone']
    """
    if _inputs.is_traced(model, network, truth, key, missing, observed, links):
        raise ValueError("compare cannot be traced. Use exact_error or monte_carlo under jit.")
    schedules = {"observed": observed, "links": links}
    shapes = [_inputs.as_array(x, name).shape for name, x in schedules.items() if x is not None]
    if steps is None and shapes and all(shapes):
        covered = [getattr(each, "steps", None) for each in (model, truth)]
        steps = min([shape[0] for shape in shapes] + [*filter(None, covered)])
    scenario = Scenario(model, network, names, truth=truth, steps=steps, positions=positions)
    measure = Measure.of(scenario.coordinates, scenario.steps, coordinates, average, rmse)
    trial = read_trial(scenario, measure, key, runs, missing, observed, links, noise)
    several: Any = message_size if isinstance(message_size, Iterable) else [message_size]
    sizes = [size for size in several if size is not None]
    if filters is None:
        sent = None if links is None else conditions.read_sent(links, network, scenario.steps)
        short = [k for size in sizes if (k := read_message_size(size, model.state_size))]
        makers = candidates.defaults(scenario, trial.missing, trial.observed, sent, short)
        return hold(trial, makers, True, progress)
    if sizes:
        raise ValueError("message_size adds to the default filters, so it cannot go with filters=.")
    return hold(trial, candidates.given(filters), False, progress, errors.unwrap(filters)[0])


def read_trial(
    scenario: Scenario,
    measure: Measure,
    key: Any,
    runs: int | None,
    missing: Any,
    observed: Any = None,
    links: Any = None,
    noise: Any = None,
) -> Trial:
    model = scenario.model
    if runs is None:
        runs = 1000 if errors.is_curved(model, scenario.truth) else 10_000
    require_bearable(runs := read_runs(runs, 0), scenario.steps)
    return Trial(
        scenario,
        measure,
        _inputs.as_key(key, "Monte Carlo (runs=0 skips it)") if runs else None,
        runs,
        conditions.read_missing(missing, model),
        conditions.read_observed(observed, model, scenario.steps),
        links,
        read_law(noise, model),
    )


def require_bearable(runs: int, steps: int) -> None:
    if runs == 1:
        raise ValueError("runs must be 0, or at least 2 for a standard error.")
    if runs * steps > MOST_WORK:
        raise ValueError(
            f"{runs:,} runs of {steps:,} steps would take hours: the limit is "
            f"{MOST_WORK:,} steps in all. Use fewer, or runs=0 for the exact figures alone."
        )


def hold(
    trial: Trial,
    makers: candidates.Makers,
    may_skip: bool,
    progress: bool | None,
    made: list[Any] | None = None,
) -> Comparison:
    """Hold the contest. `made` lists the filters if they exist already, to judge their size."""
    require_steps_fit(made or [None] * len(makers), trial.scenario.model, trial.scenario.steps)
    with progress_of("Comparing filters", progress) as advance:
        return Contest(trial, may_skip, advance).run(makers)

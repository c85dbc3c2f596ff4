"""The work behind one comparison."""

import contextlib
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from jdkf import _threads
from jdkf._progress import Advance
from jdkf.core import checks
from jdkf.core.base import AbstractFilter
from jdkf.engine import errors, reach
from jdkf.engine.conditions import Conditions, read_links
from jdkf.engine.focus import read_focus
from jdkf.engine.planned import Planned, plan_covariances, source_of
from jdkf.evaluation.exact import ExactError, error_of, require_exact
from jdkf.evaluation.monte_carlo import MonteCarloError, sample
from jdkf.evaluation.posterior import posterior_bound
from jdkf.filters.central import CentralFilter
from jdkf.filters.local import LocalFilter
from jdkf.filters.sharing import MeasurementSharingFilter, Pipeline, pipeline
from jdkf.network import Network
from jdkf.report import scoring
from jdkf.report.comparison import Comparison
from jdkf.report.trial import Trial

BOUND_RUNS = 1000


class _Entry(NamedTuple):
    filter: AbstractFilter
    conditions: Conditions
    source: Any


class Contest:
    """One comparison. Each filter is planned once, and independent stages run side by side."""

    def __init__(self, trial: Trial, may_skip: bool, advance: Advance) -> None:
        self.trial, self.may_skip, self.advance = trial, may_skip, advance
        self.scenario = scenario = trial.scenario
        self.measure, self.key, self.runs, self.law = (
            trial.measure,
            trial.key,
            trial.runs,
            trial.noise,
        )
        self.missing, self.observed, self.links = trial.missing, trial.observed, trial.links
        self.model, self.truth = errors.admit([], scenario.model, scenario.truth, scenario.steps)
        self.skipped: dict[str, str] = {}
        # The covariances of the filters that attain a bound, and are planned anyway.
        self.reported: dict[Any, Any] = {}
        self.bounds: dict[Any, float | None] = {}

    def run(self, makers: Mapping[str, Callable[[], AbstractFilter]]) -> Comparison:
        scenario = self.scenario
        entries = self._each(lambda name: self._prepare(makers[name]()), makers, 0.6)
        stages = [self._sample, self._work_out]
        sampled, exact = _threads.concurrently(lambda f: f(entries), stages, _threads.workers())
        sampled = self._each(lambda n: self._finite(entries[n].filter, sampled[n]), sampled, 0)
        entries = {name: entry for name, entry in entries.items() if name not in self.skipped}
        if not entries:
            raise ValueError(f"No filter applies. {next(iter(self.skipped.values()))}")
        local, rows = self._local(entries, exact, sampled), []
        for name, (filter_, _, source) in entries.items():
            reported = source.reported if isinstance(source, Planned) else None
            at_sink = (exact.get(name) or sampled[name]).mse.shape[1] < self.model.num_nodes
            used, bound = self._usage(filter_, at_sink)
            rows.append(
                scoring.score(
                    name,
                    self.trial,
                    exact.get(name),
                    sampled.get(name),
                    reported=None if reported is None else np.asarray(reported)[-1],
                    bound=bound,
                    local=local,
                    links=scoring.loads(filter_, self.model, sampled.get(name)),
                )
                | used
            )
        rows.sort(key=lambda row: row["mean_mse"])
        order = [row["name"] for row in rows]
        return Comparison(
            {name: entries[name].filter for name in order},
            {name: exact[name] for name in order if name in exact},
            {name: sampled[name] for name in order if name in sampled},
            {name: self.skipped[name] for name in makers if name in self.skipped},
            scenario.names,
            scenario.steps,
            self.runs,
            self.trial,
            rows,
        )

    def _each(self, function: Callable[[str], Any], names: Any, share: float) -> dict[str, Any]:
        """The results that are not `None`. A default filter that is refused is skipped."""

        def attempt(name: str) -> Any:
            try:
                return function(name)
            except ValueError as error:
                if not self.may_skip:
                    raise ValueError(f"{name}: {error}") from None
                self.skipped.setdefault(name, str(error))
                return None
            finally:
                self.advance(share / len(names))

        results = zip(names, _threads.concurrently(attempt, names, _threads.workers()), strict=True)
        return {name: result for name, result in results if result is not None}

    def _prepare(self, filter_: AbstractFilter) -> _Entry:
        checks.admit(filter_, self.model)
        steps = self.scenario.steps
        links = read_links(self.links, filter_, steps)
        conditions = Conditions(self.missing, self.observed, links, law=self.law)
        source = source_of(filter_, self.model, self.truth, steps, conditions)
        attains = isinstance(filter_, CentralFilter | MeasurementSharingFilter)
        if attains and isinstance(source, Planned) and self.truth is None:
            self.reported[filter_] = source.reported
        return _Entry(filter_, conditions, source)

    def _finite(self, filter_: AbstractFilter, result: Any) -> Any:
        checks.require_finite(filter_, self.model, result, allow_inf=True)
        return result

    def _work_out(self, entries: dict[str, _Entry]) -> dict[str, ExactError]:
        """The exact errors, and their bounds while Monte Carlo is still busy."""
        exact = self._each(lambda name: self._exact(entries[name]), entries, 0.1)
        for name, error in exact.items():
            self._usage(entries[name].filter, error.mse.shape[1] < self.model.num_nodes)
        return exact

    def _exact(self, entry: _Entry) -> ExactError | None:
        filter_, conditions, source = entry
        try:
            require_exact(filter_, self.model, self.truth, conditions, "runs=0")
        except ValueError:
            if self.runs:
                return None
            raise
        return self._finite(filter_, error_of(filter_, source, self.truth, self.scenario.steps))

    def _sample(self, entries: dict[str, _Entry]) -> dict[str, MonteCarloError]:
        if not self.runs or not entries:
            return {}
        sources = [entry.source for entry in entries.values()]
        work = self.model, self.key, self.missing, self.scenario.steps, self.runs
        focus = read_focus(**self.measure.sampling, model=self.model, steps=self.scenario.steps)
        results = sample(sources, *work, None, lambda done: self.advance(0.3 * done), focus)
        return dict(zip(entries, results, strict=True))

    def _local(self, entries: dict[str, _Entry], exact: Any, sampled: Any) -> np.ndarray | None:
        """Each node's MSE without communication, if any filter reports at the nodes."""
        results = sampled | exact
        for name, entry in entries.items():
            if isinstance(entry.filter, LocalFilter):
                return self.measure.mse(results[name])
        if all(result.mse.shape[1] == 1 for result in results.values()):
            return None
        if not self.runs and self.missing is not None:
            return None
        entry = self._prepare(LocalFilter())
        return self.measure.mse(self._exact(entry) or self._sample({"": entry})[""])

    def _usage(self, filter_: AbstractFilter, at_sink: bool) -> tuple[dict[str, Any], float | None]:
        """What a filter really took from which network, and the mean bound for that."""
        given, own = self.scenario.network, checks.network_of(filter_)
        used = {"latency": None, "rounds": None, "own_network": _differs(own, given)}
        if at_sink:
            return used, self._bound(CentralFilter())
        try:
            latency, rounds = reach.timing(filter_, self.model, own or given, self.scenario.steps)
        except ValueError:
            return used, None
        if rounds is None:
            return used | {"latency": latency, "rounds": math.inf}, self._bound(CentralFilter())
        best = MeasurementSharingFilter((own or given).replace(loss=None, latency=latency), rounds)
        silent = own is None and scoring.loads(filter_, self.model, None) == {}
        return used | ({} if silent else {"latency": latency, "rounds": rounds}), self._bound(best)

    def _bound(self, best: AbstractFilter) -> float | None:
        """The mean MSE of the best filter. Loss and random gaps would only raise it."""
        if best not in self.bounds:
            self.bounds[best] = None
            with contextlib.suppress(ValueError):
                if self.law is None:
                    series = self.measure.variance(self._least_cov(best))
                    self.bounds[best] = float(self.measure.over_time(series).mean())
        return self.bounds[best]

    def _least_cov(self, best: Any) -> Any:
        truth, steps = self.truth or self.model, self.scenario.steps
        if truth.is_linear:
            checks.admit(best, truth)
            if best in self.reported:
                return self.reported[best]
            return plan_covariances(best, truth, steps, Conditions(observed=self.observed))
        if (network := checks.network_of(best)) is None:
            first = np.zeros(1, np.int32)
            stages = Pipeline(first, np.ones((truth.num_nodes, 1), bool), first)
        else:
            stages = pipeline(network.graph, best.rounds, network.latency)
        return posterior_bound(truth, stages, steps, BOUND_RUNS, self.key, self.observed)


def _differs(own: Network | None, given: Network) -> bool:
    """Whether a filter's links or their loss are not those that the comparison was given."""
    if own is None:
        return False
    losses = [np.asarray(0 if each.loss is None else each.loss) for each in (own, given)]
    return own.graph != given.graph or not np.allclose(losses[0], losses[1])

"""Evaluating several filters on one problem."""

import contextlib
import functools
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import rich.console
import rich.progress
from jaxtyping import PRNGKeyArray

from jdkf import _inputs, _threads
from jdkf.core import checks
from jdkf.core.base import AbstractFilter
from jdkf.engine import chunks, errors
from jdkf.engine.planned import Planned, plan_errors
from jdkf.evaluation.exact import ExactError, propagate
from jdkf.evaluation.monte_carlo import MonteCarloError, read_missing, source_of, summarise
from jdkf.filters.central import CentralFilter
from jdkf.filters.local import LocalFilter
from jdkf.filters.sharing import MeasurementSharingFilter
from jdkf.model import Model
from jdkf.network import Network
from jdkf.report import candidates, scoring
from jdkf.report.comparison import Comparison
from jdkf.scenarios.scenario import Scenario


def compare(
    model: Model,
    network: Network,
    key: PRNGKeyArray | None = None,
    *,
    filters: Any = None,
    steps: int | None = None,
    runs: int = 10_000,
    truth: Model | None = None,
    missing: Any = None,
    names: Iterable[str] | None = None,
    progress: bool | None = None,
) -> Comparison:
    """Rank filters by their exact error, and check it by Monte Carlo on shared noise.

    Args:
        model: The model that the filters believe.
        network: The links, whose latency every filter obeys.
        key: A JAX random key, unless `runs` is zero.
        filters: A dict or list of filters. By default: central, local, consensus, intersection,
            sharing, BLUE, fixed-gain BLUE and the optimised WDKF. A default that does not apply is
            skipped with its reason.
        steps: The number of steps. By default 100, or all that the model covers.
        runs: The number of Monte Carlo runs. With 0, only the exact figures are given.
        truth: The model that really generates the data, if it differs.
        missing: The probability that a measurement is missing, as for `monte_carlo`.
        names: A name for each node.
        progress: Whether to show a progress bar. By default, only on a terminal.

    Examples:
        >>> import jdkf
        >>> model = jdkf.Model(A=0.9, Q=1, C=[1, 2], R=[1, 1], x0=0, P0=1)
        >>> filters = {"alone": jdkf.LocalFilter(), "together": jdkf.CentralFilter()}
        >>> list(jdkf.compare(model, jdkf.Network.path(2), filters=filters, runs=0).filters)
        ['together', 'alone']
    """
    scenario = Scenario(model, network, names, truth=truth, steps=steps)
    runs, missing = _inputs.as_count(runs, "runs", 0), read_missing(missing, model)
    if runs == 1:
        raise ValueError("runs must be 0, or at least 2 for a standard error.")
    if _inputs.is_traced(model, network, truth, key):
        raise ValueError("compare cannot be traced. Use exact_error or monte_carlo under jit.")
    if not runs and (missing is not None or network.loss is not None):
        raise ValueError(
            "Lost messages and missing data have no exact figures, so runs cannot be 0."
        )
    key = _inputs.as_key(key, "Monte Carlo (runs=0 skips it)") if runs else None
    makers = candidates.defaults(model, network) if filters is None else candidates.given(filters)
    with _progress_bar(sys.stderr.isatty() if progress is None else progress) as advance:
        return _Work(scenario, key, missing, runs, filters is None, advance).run(makers)


@contextlib.contextmanager
def _progress_bar(shown: bool) -> Iterator[Callable[[float], None]]:
    console = rich.console.Console(stderr=True)
    with rich.progress.Progress(console=console, transient=True, disable=not shown) as bar:
        yield functools.partial(bar.advance, bar.add_task("Comparing filters", total=1))


class _Entry(NamedTuple):
    filter: AbstractFilter
    source: Any


class _Work:
    """One comparison. Each filter is planned once, and independent stages run side by side."""

    def __init__(
        self,
        scenario: Scenario,
        key: Any,
        missing: Any,
        runs: int,
        may_skip: bool,
        advance: Callable[[float], None],
    ) -> None:
        self.scenario, self.key, self.missing, self.runs = scenario, key, missing, runs
        self.model, self.truth = errors.admit([], scenario.model, scenario.truth, scenario.steps)
        self.may_skip, self.advance = may_skip, advance
        self.skipped: dict[str, str] = {}

    def run(self, makers: Mapping[str, Callable[[], AbstractFilter]]) -> Comparison:
        scenario = self.scenario
        entries = self._each(lambda name: self._prepare(makers[name]()), makers, 0.6)
        stages = [self._sample, lambda e: self._each(lambda name: self._exact(e[name]), e, 0.1)]
        sampled, exact = _threads.concurrently(lambda f: f(entries), stages, _threads.workers())
        sampled = self._each(lambda n: self._finite(entries[n].filter, sampled[n]), sampled, 0)
        entries = {name: entry for name, entry in entries.items() if name not in self.skipped}
        if not entries:
            raise ValueError(f"No filter applies. {next(iter(self.skipped.values()))}")
        local, rows = self._local(entries, exact, sampled), []
        for name, (filter_, source) in entries.items():
            reported = source.reported if isinstance(source, Planned) else None
            errors_ = exact.get(name) or sampled[name]
            rows.append(
                scoring.score(
                    name,
                    scenario.names,
                    exact.get(name),
                    sampled.get(name),
                    runs=self.runs,
                    reported=None if reported is None else np.asarray(reported)[-1],
                    bound=self._bound(filter_, errors_.mse.shape[1] < self.model.num_nodes),
                    local=local,
                    links=_messages(filter_, self.model),
                )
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
            scenario.network.latency,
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
        source = source_of(filter_, self.model, self.truth, self.scenario.steps, self.missing)
        return _Entry(filter_, source)

    def _finite(self, filter_: AbstractFilter, result: Any) -> Any:
        checks.require_finite(filter_, self.model, result, allow_inf=True)
        return result

    def _exact(self, entry: _Entry) -> ExactError | None:
        try:
            errors.require_lossless(entry.filter, "An exact error")
            errors.require_room(entry.filter, self.model, self.truth, "an exact error")
        except ValueError:
            if self.runs:
                return None
            raise
        planned = isinstance(entry.source, Planned)
        return self._finite(entry.filter, propagate(entry.source)) if planned else None

    def _sample(self, entries: dict[str, _Entry]) -> dict[str, MonteCarloError]:
        if not self.runs or not entries:
            return {}
        sources = [entry.source for entry in entries.values()]
        job = chunks.Job(
            sources, self.model, self.key, self.missing, self.scenario.steps, self.runs
        )
        sums = chunks.total(job, None, lambda fraction: self.advance(0.3 * fraction))
        return dict(zip(entries, summarise(sums, self.runs), strict=True))

    def _local(self, entries: dict[str, _Entry], exact: Any, sampled: Any) -> np.ndarray | None:
        """Each node's MSE without communication, if any filter reports at the nodes."""
        results = sampled | exact
        for name, entry in entries.items():
            if isinstance(entry.filter, LocalFilter):
                return scoring.last(results[name].mse)
        if all(result.mse.shape[1] == 1 for result in results.values()):
            return None
        entry = self._prepare(LocalFilter())
        return scoring.last((self._exact(entry) or self._sample({"": entry})[""]).mse)

    def _bound(self, filter_: AbstractFilter, at_sink: bool) -> float | None:
        """The mean bound for a filter's own links and rounds. Loss and gaps only raise it."""
        network = (checks.network_of(filter_) or self.scenario.network).replace(loss=None)
        sharing = MeasurementSharingFilter(network, getattr(filter_, "rounds", 1))
        best, truth = CentralFilter() if at_sink else sharing, self.truth or self.model
        try:
            checks.admit(best, truth)
        except ValueError:
            return None
        cov = scoring.last(plan_errors(best, truth, None, self.scenario.steps).reported)
        return float(np.einsum("nii->n", cov).mean())


def _messages(filter_: AbstractFilter, model: Model) -> dict[tuple[int, int], float] | None:
    try:
        return filter_.messages(model)
    except NotImplementedError:
        return None

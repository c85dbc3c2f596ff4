"""The command `jdkf compare`. It works in float64."""

import contextlib
from typing import Any

import jax

from jdkf import _compile
from jdkf.filters.weighted.parse import read_message_size
from jdkf.report import candidates, choice, outputs, sweep, variations
from jdkf.report.commands import load
from jdkf.report.compare import hold, read_trial
from jdkf.report.comparison import Comparison
from jdkf.report.curves import plot_privacy
from jdkf.report.estimates import plot_partition
from jdkf.report.measure import Measure
from jdkf.report.trends import Sweep
from jdkf.scenarios.scenario import Scenario

# Up to this many estimated numbers in all steps, compiling takes far longer than planning.
BRIEF_WORK = 10_000
TABLES = {"csv": "to_csv", "md": "to_markdown", "tex": "to_latex"}
GRAPHS = 10


def compare(
    as_json: bool,
    tables: list[str],
    plot: str | None,
    plot_network: str | None,
    html: str | None,
    swept: list[str] | None,
    graphs: int | None,
    coordinates: str | None,
    average: bool | int,
    rmse: bool,
    seed: int,
    runs: int | None,
    missing: float | None,
    wanted: list[str] | None,
    message_size: list[int] | None,
    **problem: Any,
) -> None:
    _check_outputs(tables, [plot, plot_network], html, problem["source"])
    if swept and len(swept) > 1:
        raise ValueError("--sweep varies one quantity, so give it only once.")
    quantity, values = variations.parse(swept[0]) if swept else (None, ())
    if graphs is not None and quantity != "edges":
        raise ValueError("--graphs applies only to --sweep edges=...")
    if quantity and plot_network:
        raise ValueError("--plot-network draws one comparison, so it cannot go with --sweep.")
    for flag, given in {"loss": problem["link_loss"], "missing": missing}.items():
        if quantity == flag and given is not None:
            raise ValueError(f"--sweep {flag} sets the {flag} itself, so leave out the other flag.")
    with jax.enable_x64(True):
        scenario, key = load(**problem), outputs.key_of(seed)
        chosen = None if coordinates is None else [c.strip() for c in coordinates.split(",")]
        measure = Measure.of(scenario.coordinates, scenario.steps, chosen, average, rmse)
        state = scenario.model.state_size
        sizes = [k for size in message_size or () if (k := read_message_size(size, state))]
        if wanted:
            wanted = wanted + [f"WDKF sending {size}" for size in sizes]
        elif sizes and (scenario.parts or scenario.attackers):
            raise ValueError(
                "--message-size adds to the default filters, but this case has its own."
            )
        work = scenario.model.num_nodes * state * scenario.steps
        result: Any
        with _compile.hurried() if work <= BRIEF_WORK else contextlib.nullcontext():
            if quantity is None:
                result = _compare(scenario, measure, key, runs, missing, wanted, sizes)
            else:
                count = sweep.read_repeats(GRAPHS if graphs is None else graphs, "--graphs")
                varied = quantity, values, count if quantity == "edges" else 1, seed
                result = _sweep(scenario, measure, key, runs, missing, wanted, sizes, varied)
        if as_json:
            outputs.show_json(result.to_dict())
        else:
            outputs.show(str(result))
        for path in tables:
            getattr(result, TABLES[outputs.format_of(path)])(path)
        with outputs.busy("Drawing"):
            if plot is not None:
                outputs.save_plot(_figure(result, scenario, key), plot)
            if plot_network is not None:
                outputs.save_plot(result.plot_network(), plot_network)
            if html is not None:
                result.to_html(html)


def _check_outputs(tables: list[str], plots: list[Any], html: str | None, source: str) -> None:
    for path in tables:
        if outputs.format_of(path) not in TABLES:
            raise ValueError(f"Cannot write {path}: its name must end in .{', .'.join(TABLES)}.")
    for path in plots:
        outputs.check_plot(path)
    if html is not None:
        if outputs.format_of(html) not in ("html", "htm"):
            raise ValueError(f"Cannot write {html}: its name must end in .html.")
        outputs.draw_unseen()
    outputs.check_outputs([*tables, *plots, html], [("scenario", source)])


def _compare(
    scenario: Scenario,
    measure: Measure,
    key: Any,
    runs: int | None,
    missing: Any,
    wanted: list[str] | None,
    sizes: list[int],
) -> Comparison:
    trial = read_trial(scenario, measure, key, runs, missing)
    makers = candidates.defaults(scenario, trial.missing, None, None, sizes)
    if wanted:
        return hold(trial, choice.some(wanted, makers, scenario), False, True)
    if (special := candidates.special(scenario)) is None:
        return hold(trial, makers, True, True)
    return hold(trial, candidates.given(special), False, True, list(special.values()))


def _sweep(
    scenario: Scenario,
    measure: Measure,
    key: Any,
    runs: int | None,
    missing: Any,
    wanted: list[str] | None,
    sizes: list[int],
    varied: tuple[str, tuple[float, ...], int, int],
) -> Sweep:
    with outputs.busy("Making the filters"):
        cases = variations.cases(scenario, missing, *varied, wanted, sizes)
    label, runs = variations.QUANTITIES[varied[0]], 1000 if runs is None else runs
    return sweep.evaluate(cases, varied[1], label, measure, key, runs, True)


def _figure(result: Comparison | Sweep, scenario: Scenario, key: Any) -> Any:
    if isinstance(result, Sweep):
        return result.plot()
    if scenario.parts is not None:
        return plot_partition(scenario, key)
    return result._overview() if scenario.attackers is None else plot_privacy(scenario)

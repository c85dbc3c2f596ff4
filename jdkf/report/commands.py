"""The commands `jdkf compare`, `jdkf design` and `jdkf export`. They work in float64."""

import contextlib
import json
from typing import Any

import jax

from jdkf import _compile, _files
from jdkf._progress import progress_of
from jdkf.deployment.export import find_node, header, read_design
from jdkf.design import automatic
from jdkf.design.optimize import read_max_steps
from jdkf.design.storage import save
from jdkf.report import candidates, outputs, style, verdict
from jdkf.report.compare import compare as compare_filters
from jdkf.report.comparison import Comparison, plain
from jdkf.report.curves import plot_privacy
from jdkf.report.estimates import plot_partition
from jdkf.scenarios.builtin import rod
from jdkf.scenarios.files import load_scenario
from jdkf.scenarios.scenario import Scenario

# Up to this many estimated numbers in all steps, compiling takes far longer than planning.
BRIEF_WORK = 10_000


def compare(
    as_json: bool,
    runs: int | None,
    seed: int,
    plot: str | None,
    missing: float | None,
    message_size: list[int] | None,
    **problem: Any,
) -> None:
    outputs.check_plot(plot)
    outputs.check_outputs([plot], [("scenario", problem["source"])])
    with jax.enable_x64(True):
        scenario, key = _load(**problem), outputs.key_of(seed)
        work = scenario.model.num_nodes * scenario.model.state_size * scenario.steps
        with _compile.hurried() if work <= BRIEF_WORK else contextlib.nullcontext():
            report = compare_filters(
                scenario.model,
                scenario.network,
                key,
                filters=candidates.special(scenario),
                steps=scenario.steps,
                runs=runs,
                truth=scenario.truth,
                missing=missing,
                message_size=message_size,
                names=scenario.names,
                progress=True,
            )
        outputs.show(json.dumps(report.to_dict(), indent=2) if as_json else str(report))
        if plot is None:
            return
        with outputs.busy("Drawing"):
            if scenario.parts is not None:
                figure = plot_partition(scenario, key)
            elif scenario.attackers is not None:
                figure = plot_privacy(scenario)
            else:
                figure = _overview(report)
            outputs.save_plot(figure, plot)


def _overview(report: Comparison) -> Any:
    """Both of a comparison's plots in one figure."""
    figure = style.pyplot().figure(figsize=(11, 8), layout="constrained")
    axes = figure.subplot_mosaic([["time", "node"], ["sent", "sent"]])
    axes["node"].sharey(axes["time"])
    report.plot([axes["time"], axes["node"]])
    return report.plot_bandwidth(axes["sent"])


def design(
    as_json: bool,
    seed: int,
    output: str,
    loss: str,
    max_steps: int,
    missing: float | None,
    message_size: int | None,
    **problem: Any,
) -> None:
    outputs.check_outputs([output], [("scenario", problem["source"])])
    max_steps = read_max_steps(max_steps)
    with jax.enable_x64(True), progress_of("Designing", True) as advance:
        scenario, (key, fresh) = _load(**problem), jax.random.split(outputs.key_of(seed))
        model, truth = scenario.model, scenario.truth
        shares = scenario.parts, scenario.pattern
        start = automatic.first_filter(model, scenario.network, missing, message_size, *shares)
        advance(0.1)
        options: dict[str, Any] = {"loss": loss, "max_steps": max_steps, "key": key}
        result, route = automatic.improve(
            start, model, truth, missing, lambda done: advance(0.6 * done), **options
        )
        save(output, result.filter, model=model, names=scenario.names)
        judge = verdict.Judge(scenario, missing, loss, fresh)
        summary = judge.summary(result, route, lambda done: advance(0.3 * done))
    summary["file"] = output
    outputs.show(json.dumps(plain(summary), indent=2) if as_json else verdict.describe(summary))


def export(
    source: str, node: str, output: str, real: str, prefix: str | None, scenario: str | None
) -> None:
    outputs.check_outputs([output], [("design", source), ("scenario", scenario)])
    with jax.enable_x64(True):
        if scenario is None:
            saved = read_design(source)
        else:
            given = load_scenario(scenario)
            saved = read_design(source, given.model, given.names)
        text = header(saved, find_node(node, saved.names), real, prefix)
    with _files.atomic_write(output) as file:
        file.write(text.encode())


def _load(
    source: str,
    latency: int | None,
    link_loss: float | None,
    segments: int | None,
    steps: int | None = None,
) -> Scenario:
    if segments is not None and source != "rod":
        raise ValueError("--segments applies only to the scenario rod.")
    scenario = load_scenario(source) if segments is None else rod(segments)
    fields = dict(vars(scenario))
    if steps is not None:
        fields["steps"] = steps
    changes = {"latency": latency, "loss": link_loss}
    if changes := {name: value for name, value in changes.items() if value is not None}:
        fields["network"] = scenario.network.replace(**changes)
    return Scenario(**fields)

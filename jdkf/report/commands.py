"""What the commands do. They work in float64, and check where they will write before they start."""

import contextlib
import json
import sys
from pathlib import Path
from typing import Any

import jax
import rich.console
import rich.status

from jdkf import _compile, _files
from jdkf._progress import progress_of
from jdkf.deployment.export import find_node, header, read_design
from jdkf.design import automatic
from jdkf.design.optimize import read_max_steps
from jdkf.design.storage import save
from jdkf.report import candidates, style, verdict
from jdkf.report.compare import compare as compare_filters
from jdkf.report.comparison import Comparison, plain
from jdkf.report.curves import plot_privacy
from jdkf.report.estimates import plot_partition
from jdkf.scenarios.builtin import rod
from jdkf.scenarios.files import load_scenario
from jdkf.scenarios.scenario import Scenario

PLOT_FORMATS = ("png", "pdf", "svg", "jpg", "jpeg", "eps")
# Up to this many estimated numbers in all steps, compiling takes far longer than planning.
BRIEF_WORK = 10_000


def compare(
    as_json: bool,
    runs: int,
    seed: int,
    plot: str | None,
    missing: float | None,
    message_size: list[int] | None,
    **problem: Any,
) -> None:
    kind = Path(plot or "").suffix.lower().removeprefix(".")
    if plot is not None:
        if kind not in PLOT_FORMATS:
            raise ValueError(
                f"Cannot draw {plot}: its name must end in .{', .'.join(PLOT_FORMATS)}."
            )
        _files.check_writable(plot)
        style.pyplot().switch_backend("agg")
    with jax.enable_x64(True):
        scenario, key = _load(**problem), _key(seed)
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
        _show(json.dumps(report.to_dict(), indent=2) if as_json else str(report))
        if plot is None:
            return
        with _busy("Drawing"):
            if scenario.parts is not None:
                figure = plot_partition(scenario, key)
            elif scenario.attackers is not None:
                figure = plot_privacy(scenario)
            else:
                figure = _overview(report)
            with _files.atomic_write(plot) as file:
                figure.savefig(file, format=kind, dpi=130)
            style.pyplot().close(figure)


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
    if _files.check_writable(output) == Path(problem["source"]).resolve():
        raise ValueError(f"Cannot write {output}: it is the scenario.")
    max_steps = read_max_steps(max_steps)
    with jax.enable_x64(True), progress_of("Designing", True) as advance:
        scenario, (key, fresh) = _load(**problem), jax.random.split(_key(seed))
        model, truth = scenario.model, scenario.truth
        start = automatic.first_filter(model, scenario.network, missing, message_size)
        advance(0.1)
        options: dict[str, Any] = {"loss": loss, "max_steps": max_steps, "key": key}
        result, route = automatic.improve(
            start, model, truth, missing, lambda done: advance(0.6 * done), **options
        )
        save(output, result.filter, model=model, names=scenario.names)
        judge = verdict.Judge(scenario, missing, loss, fresh)
        summary = judge.summary(result, route, lambda done: advance(0.3 * done))
    summary["file"] = output
    _show(json.dumps(plain(summary), indent=2) if as_json else verdict.describe(summary))


def export(
    source: str, node: str, output: str, real: str, prefix: str | None, scenario: str | None
) -> None:
    target = _files.check_writable(output)
    for role, path in (("design", source), ("scenario", scenario)):
        # Unlike equal paths, this also holds where a file system ignores case.
        if path and target.exists() and Path(path).exists() and target.samefile(path):
            raise ValueError(f"Cannot write {output}: it is the {role}.")
    with jax.enable_x64(True):
        if scenario is None:
            saved = read_design(source)
        else:
            given = load_scenario(scenario)
            saved = read_design(source, given.model, given.names)
        text = header(saved, find_node(node, saved.names), real, prefix)
    with _files.atomic_write(output) as file:
        file.write(text.encode())


def _key(seed: int) -> jax.Array:
    if not 0 <= seed < 2**63:
        raise ValueError("The seed must lie between 0 and 2^63 - 1.")
    return jax.random.key(seed)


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


def _busy(message: str) -> rich.status.Status:
    return rich.console.Console(stderr=True, quiet=not sys.stderr.isatty()).status(message)


def _show(text: str) -> None:
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)

"""What the commands do. They work in float64, and check where they will write before they start."""

import contextlib
import json
import sys
from pathlib import Path

import jax
import rich.console
import rich.status

from jdkf import _compile, _files
from jdkf.design.optimize import optimize
from jdkf.design.storage import save
from jdkf.filters.weighted import WeightedFilter
from jdkf.report import candidates, style
from jdkf.report.compare import compare as compare_filters
from jdkf.report.curves import plot_privacy
from jdkf.report.estimates import plot_partition
from jdkf.scenarios.builtin import rod
from jdkf.scenarios.files import load_scenario
from jdkf.scenarios.scenario import Scenario

PLOT_FORMATS = ("png", "pdf", "svg", "jpg", "jpeg", "eps")
# Up to this many estimated numbers in all steps, compiling takes far longer than planning.
BRIEF_WORK = 10_000


def compare(
    source: str,
    latency: int | None,
    segments: int | None,
    as_json: bool,
    steps: int | None,
    runs: int,
    seed: int,
    plot: str | None,
) -> None:
    kind = Path(plot or "").suffix.lower().removeprefix(".")
    if plot is not None:
        if kind not in PLOT_FORMATS:
            raise ValueError(
                f"Cannot draw {plot}: its name must end in .{', .'.join(PLOT_FORMATS)}."
            )
        _files.check_writable(plot)
        style.pyplot().switch_backend("agg")
    if not 0 <= seed < 2**63:
        raise ValueError("The seed must lie between 0 and 2^63 - 1.")
    with jax.enable_x64(True):
        scenario, key = _load(source, latency, segments, steps), jax.random.key(seed)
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
                names=scenario.names,
            )
        _show(json.dumps(report.to_dict(), indent=2) if as_json else str(report))
        if plot is None:
            return
        with _busy("Drawing"):
            if scenario.parts is not None:
                figure = plot_partition(scenario, key)
            else:
                figure = report.plot() if scenario.attackers is None else plot_privacy(scenario)
            with _files.atomic_write(plot) as file:
                figure.savefig(file, format=kind, dpi=130)
            style.pyplot().close(figure)


def design(
    source: str,
    latency: int | None,
    segments: int | None,
    as_json: bool,
    output: str,
    loss: str,
    max_steps: int,
) -> None:
    if _files.check_writable(output) == Path(source).resolve():
        raise ValueError(f"Cannot write {output}: it is the scenario.")
    with jax.enable_x64(True), _busy("Designing"):
        scenario = _load(source, latency, segments, None)
        start = WeightedFilter.from_blue(scenario.model, scenario.network)
        result = optimize(
            start, scenario.model, loss=loss, max_steps=max_steps, truth=scenario.truth
        )
        save(output, result.filter)
        first, last = float(result.history[0]), float(result.history[-1])
    if as_json:
        summary = {"loss": loss, "start": first, "end": last, "converged": bool(result.converged)}
        _show(json.dumps(summary | {"file": output}, indent=2))
    else:
        unfinished = "" if result.converged else f", still falling after {max_steps} steps"
        _show(
            f"Steady MSE ({loss}): {first:.4g} with fixed-gain BLUE, "
            f"{last:.4g} optimised{unfinished}."
        )
        _show(f"Wrote {style.printable(output)}")


def _load(source: str, latency: int | None, segments: int | None, steps: int | None) -> Scenario:
    if segments is not None and source != "rod":
        raise ValueError("--segments applies only to the scenario rod.")
    scenario = load_scenario(source) if segments is None else rod(segments)
    fields = dict(vars(scenario))
    if steps is not None:
        fields["steps"] = steps
    if latency is not None:
        fields["network"] = scenario.network.replace(latency=latency)
    return Scenario(**fields)


def _busy(message: str) -> rich.status.Status:
    return rich.console.Console(stderr=True, quiet=not sys.stderr.isatty()).status(message)


def _show(text: str) -> None:
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)

"""The commands that take logs: `jdkf run` and `jdkf fit`. They work in float64."""

from typing import Any

import jax
import numpy as np

from jdkf import _inputs
from jdkf._progress import progress_of
from jdkf.design.fitting import fit as fit_model
from jdkf.estimate import Estimate, unchecked_estimate
from jdkf.evaluation.exact import exact_error
from jdkf.evaluation.run import run as run_filter
from jdkf.evaluation.smooth import smooth as smooth_record
from jdkf.filters.gated import Gated
from jdkf.logs.log import Log
from jdkf.logs.read import read_log
from jdkf.report import outputs, replay, whiteness
from jdkf.report.choice import choose
from jdkf.report.replay import Replay
from jdkf.report.residuals import plot_innovations
from jdkf.report.style import printable
from jdkf.report.tracks import plot_replay
from jdkf.scenarios import files
from jdkf.scenarios.models import motion_of
from jdkf.scenarios.scenario import Scenario


def run(
    source: str,
    log_file: str,
    filter_name: str,
    smooth: bool,
    gate: float | None,
    truth: str | None,
    output: str | None,
    plot: str | None,
    plot_checks: str | None,
    seed: int,
    as_json: bool,
) -> None:
    # These import pandas, which the other commands do without.
    from jdkf.logs import tidy
    from jdkf.logs.truth import read_truth

    if smooth and filter_name.lower() != "central":
        raise ValueError(
            "--smooth uses all readings at once, so it goes only with --filter central."
        )
    if gate is not None and not 0 < gate < 1:
        raise ValueError(
            f"--gate is the share of good readings that pass, such as 0.999, not {gate:g}."
        )
    inputs = {"scenario": source, "log": log_file, "truth": truth, "design": filter_name}
    outputs.check_outputs([output, plot, plot_checks], inputs.items())
    outputs.check_plot(plot)
    outputs.check_plot(plot_checks)
    with jax.enable_x64(True):
        scenario, key = files.load_scenario(source), outputs.key_of(seed)
        log = read_log(log_file, scenario)
        known = {} if truth is None else read_truth(truth, scenario, log)
    with jax.enable_x64(True), progress_of("Filtering", True) as advance:
        name, filter_ = choose(filter_name, scenario, log)
        if output is not None:
            nodes = 1 if name == "central" else len(scenario.names)
            tidy.require_table(output, scenario.coordinates, len(log.times) * nodes)
        model = scenario.model_at(log.times)
        advance(0.15)
        summary: dict[str, Any] = {"filter": name, "smoothed": smooth, "gate": gate}
        summary |= replay.counts(log)
        estimate, gated = _estimate(filter_, model, log, key, gate, smooth)
        result = Replay.of(scenario, log, "smoothed" if smooth else name, estimate, known)
        summary |= {} if gated is None else replay.gate_rates(gated, scenario.names)
        advance(0.35)
        summary |= result.errors() | {"checks": whiteness.checks(model, log.ys, scenario.names)}
        advance(0.2)
        if output is not None:
            values = np.stack([result.mean, result.std], -1)
            table = log.stamps, result.nodes, scenario.coordinates, values
            tidy.write_table(output, *table, lambda done: advance(0.2 * done))
        if plot is not None:
            outputs.save_plot(plot_replay(result), plot)
        if plot_checks is not None:
            figure = plot_innovations(model, log.ys, names=scenario.names)
            outputs.save_plot(figure, plot_checks)
    if as_json:
        outputs.show_json(summary)
        return
    lines = [_about(log_file, log), f"Filter: {printable(name)}{', smoothed' * smooth}."]
    lines += [*replay.describe(summary), "", whiteness.describe(summary["checks"])]
    outputs.show("\n".join(lines))


def _estimate(
    filter_: Any, model: Any, log: Log, key: jax.Array, gate: float | None, smooth: bool
) -> tuple[Estimate, Any]:
    """The estimate, and that of the gated filter. A smoother skips what the gate rejected."""
    gated: Any = None
    ys = log.ys
    if gate is not None:
        gated = run_filter(Gated(filter_, gate), model, ys, key=key)
        ys = np.where(np.asarray(gated.rejected)[:, model.rows.owner], np.nan, ys)
    if smooth:
        return smooth_record(model, ys), gated
    estimate = run_filter(filter_, model, ys, key=key) if gated is None else gated
    if estimate.cov is None:
        # Fixed gains carry no covariance, but their error under the model is known exactly.
        try:
            cov = exact_error(filter_, model, len(ys), observed=~np.isnan(ys)).cov
            estimate = unchecked_estimate(estimate.mean, cov)
        except (ValueError, MemoryError) as error:
            _inputs.warn(f"The estimates have no standard deviations. {error}")
    return estimate, gated


def fit(
    source: str, log_files: list[str], free: str, output: str, max_steps: int, as_json: bool
) -> None:
    outputs.check_outputs([output], [("scenario", source), *(("log", f) for f in log_files)])
    with jax.enable_x64(True):
        scenario = files.load_scenario(source)
        files.fields_for(output, scenario)
        logs = [read_log(file, scenario) for file in log_files]
        models = [scenario.model_at(log.times) for log in logs]
        result = fit_model(
            models, [log.ys for log in logs], free, progress=True, max_steps=max_steps
        )
        model = result.model
        if motion_of(model) is not None:
            model = model.replace(u=scenario.model.u)
        files.save_changes(output, Scenario(**vars(scenario) | {"model": model}), source, scenario)
    read = list(zip(log_files, logs, strict=True))
    if as_json:
        about = [{"file": file} | replay.counts(log) for file, log in read]
        outputs.show_json(result.to_dict() | {"logs": about, "file": output})
        return
    lines = [_about(file, log) for file, log in read]
    outputs.show("\n".join([*lines, "", str(result), "", f"Wrote {printable(output)}."]))


def _about(file: str, log: Log) -> str:
    return f"{printable(file)}: {log}."

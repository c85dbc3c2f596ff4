"""The commands `jdkf design` and `jdkf export`. They work in float64."""

from typing import Any

import jax

from jdkf import _files
from jdkf._progress import progress_of
from jdkf.deployment.export import find_node, header, read_design
from jdkf.design import automatic
from jdkf.design.optimize import read_max_steps
from jdkf.design.storage import save
from jdkf.report import outputs, verdict
from jdkf.scenarios.builtin import rod
from jdkf.scenarios.files import load_scenario
from jdkf.scenarios.scenario import Scenario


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
        scenario, (key, fresh) = load(**problem), jax.random.split(outputs.key_of(seed))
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
    if as_json:
        outputs.show_json(summary)
    else:
        outputs.show(verdict.describe(summary))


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


def load(
    source: str,
    latency: int | None,
    link_loss: float | None,
    segments: int | None,
    steps: int | None = None,
) -> Scenario:
    """A scenario, with the changes that the command line asks for."""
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

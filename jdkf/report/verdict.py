"""How a design fares: beside consensus and the bound, and under loss and gaps."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jdkf import _threads
from jdkf._compile import compiled
from jdkf._progress import Advance
from jdkf.core import checks
from jdkf.core.base import AbstractFilter
from jdkf.core.program import AbstractProgram, held_numbers
from jdkf.design import automatic
from jdkf.design.optimize import Design
from jdkf.engine import exactness, settle
from jdkf.engine.conditions import Conditions, read_missing
from jdkf.evaluation.monte_carlo import monte_carlo
from jdkf.evaluation.steady import steady_error
from jdkf.filters.central import CentralFilter
from jdkf.filters.consensus import ConsensusFilter
from jdkf.filters.sharing import MeasurementSharingFilter
from jdkf.linalg.iterate import iterate
from jdkf.model import Model
from jdkf.report.style import printable
from jdkf.report.table import figure
from jdkf.scenarios.scenario import Scenario

# Each trial's link loss and gaps. `None` keeps what the design was made for.
TRIALS = {"5% loss": (0.05, None), "20% loss": (0.2, None), "10% gaps": (None, 0.1)}
# A sampled figure is the mean over the second half of this many steps, or of four times as many
# again while it still drifts, of runs that hold about this many numbers in all.
STEPS, MOST_STEPS, NUMBERS = 200, 3200, 50_000
# The sharing filter gives the bound up to this many nodes. Past that the central filter is one.
MOST_SHARING = 200


class Judge(NamedTuple):
    scenario: Scenario
    missing: float | None
    loss: str
    key: jax.Array

    def summary(self, design: Design, route: str, advance: Advance) -> dict[str, Any]:
        """What `jdkf design` prints, as plain data."""
        network, designed = self.scenario.network, design.filter
        model = self.scenario.model
        in_parts = isinstance(designed, AbstractProgram) and designed.part_sizes() is not None

        def trial(loss: float | None, missing: float | None) -> dict[str, Any]:
            if loss is not None and not designed.supports_loss:
                return {"mse": None, "skipped": "needs links that do not fail"}
            lossy = network if loss is None else network.replace(loss=loss)
            changed = eqx.tree_at(checks.network_of, designed, lossy)
            return self._error(changed, missing or self.missing)

        def consensus() -> dict[str, Any]:
            if in_parts:
                return {"mse": None, "skipped": "needs the whole state at every node"}
            return self._error(ConsensusFilter(network), self.missing)

        tasks: dict[str, Any] = {
            "consensus": consensus,
            "trials": lambda: {name: trial(*trouble) for name, trouble in TRIALS.items()},
            "bound": lambda: self._bound(in_parts),
            "design": lambda: trial(None, None),
        }

        def do(name: str) -> Any:
            try:
                return tasks[name]()
            except ValueError as error:
                return {"mse": None, "skipped": str(error)}
            finally:
                advance(1 / len(tasks))

        state, sent = model.state_size, max(designed.messages(model).values(), default=0)
        start = "BLUE" if automatic.is_dense(model) else "consensus"
        return {
            "loss": self.loss,
            "start": float(design.history[0]),
            "end": float(design.history[-1]),
            "converged": bool(design.converged),
            "route": route,
            "max_steps": len(design.history) - 1,
            "started_from": "greedy on the parts" if in_parts else start,
            "latency": network.latency,
            "link_loss": 0.0 if network.loss is None else float(np.mean(network.loss)),
            "missing": self.missing or 0.0,
            "sent": {"design": sent, "consensus": state * (state + 1)},
            **dict(zip(tasks, _threads.concurrently(do, tasks, _threads.workers()), strict=True)),
        }

    def _reduce(self, mse: Any) -> float:
        return float(np.max(mse) if self.loss == "worst" else np.mean(mse))

    def _error(self, filter_: AbstractFilter, missing: float | None) -> dict[str, Any]:
        model, truth = self.scenario.model, self.scenario.truth
        height, conditions = (
            held_numbers(filter_, model),
            Conditions(read_missing(missing, model)),
        )
        if height <= automatic.DENSE_START and exactness.has_exact(
            filter_, model, truth, conditions
        ):
            error = steady_error(filter_, model, truth=truth, missing=missing)
            return {"mse": self._reduce(error.mse), "exact": True}
        steps, runs = STEPS, min(max(NUMBERS // height, 16), 2000)
        while True:
            error = monte_carlo(filter_, model, steps, runs, self.key, truth=truth, missing=missing)
            earlier, later = np.asarray(error.mse)[steps // 2 :].reshape(2, steps // 4, -1).mean(1)
            growth = later.mean() / earlier.mean() if np.isfinite(later).all() else math.inf
            if not 0.03 < abs(growth - 1) < 10 or steps >= MOST_STEPS:
                mse = math.inf if growth > 1.3 else self._reduce((earlier + later) / 2)
                return {"mse": mse, "exact": False}
            steps *= 4

    def _bound(self, in_parts: bool) -> dict[str, Any]:
        """The limit of the Cramer-Rao bound. Loss and gaps would only raise it."""
        model = self.scenario.truth or self.scenario.model
        best: AbstractFilter = MeasurementSharingFilter(self.scenario.network.replace(loss=None))
        if central := in_parts or model.num_nodes > MOST_SHARING:
            best = CentralFilter()
        checks.admit(best, model)
        return {"mse": self._reduce(_limit_of_reports(best, model)), "central": central}


@compiled
def _limit_of_reports(filter_: AbstractFilter, model: Model) -> jax.Array:
    """The trace of each node's reported covariance, once it is level."""
    observed = jnp.ones(model.measurement_size, bool)

    def advance(carry: tuple[Any, jax.Array]) -> tuple[tuple[Any, jax.Array], jax.Array]:
        memory, _, cov = filter_.plan(model, carry[0], observed, None)
        assert cov is not None
        traces = jnp.broadcast_to(jnp.trace(cov, axis1=1, axis2=2), model.num_nodes)
        return (memory, traces), ~(jnp.abs(traces - carry[1]) > 1e-9 * traces).any()

    start = filter_.init_plan(model), jnp.zeros(model.num_nodes, model.dtype)
    return iterate(advance, start, settle.MOST_STEPS // 10)[0][1]


def describe(summary: dict[str, Any]) -> str:
    """A summary as text."""

    def line(label: str, found: dict[str, Any], remark: str = "") -> str:
        value = "~" * (not found.get("exact", True)) + figure(found["mse"])
        return f"  {label:<16}{value:>10}  {found.get('skipped', remark)}".rstrip()

    trouble = {"loss": summary["link_loss"], "gaps": summary["missing"]}
    setting = "".join(f", {100 * p:.3g}% {what}" for what, p in trouble.items() if p)
    steps = "" if summary["converged"] else f", still falling after {summary['max_steps']} steps"
    sent, trials = summary["sent"], summary["trials"]
    start = {"mse": summary["start"], "exact": summary["route"] == "exact"}
    bound = "the central filter's" if summary["bound"].get("central") else ""
    lines = [
        f"Steady MSE ({summary['loss']}) at latency {summary['latency']}{setting}:",
        line(
            "design", summary["design"], f"sends {sent['design']}; {summary['route']} route{steps}"
        ),
        line("its start", start, f"fixed-gain {summary['started_from']}"),
        line("consensus", summary["consensus"], f"sends {sent['consensus']}"),
        line("bound", summary["bound"], bound),
        "The same design, and all else as above, with:",
        *([line("", trials)] if "skipped" in trials else map(line, trials, trials.values())),
    ]
    notes = ["~ marks a figure from Monte Carlo."] * any("~" in text for text in lines)
    return "\n".join(map(printable, [*lines, *notes, f"Wrote {summary['file']}"]))

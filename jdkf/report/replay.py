"""A log's estimates, and the figures that sum them up."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Float

from jdkf.estimate import Estimate, GatedEstimate
from jdkf.logs.log import Log
from jdkf.report.style import printable
from jdkf.scenarios import text
from jdkf.scenarios.scenario import Scenario

# Half the width of a 95% band, in standard deviations.
BAND = 1.959964


@dataclasses.dataclass(frozen=True)
class Replay:
    """What a filter made of a log.

    Attributes:
        std: NaN for a filter that reports no covariance.
        truth: The true values of some coordinates, with NaN where they are not known.
    """

    scenario: Scenario
    log: Log
    name: str
    mean: Float[np.ndarray, "steps nodes state"]
    std: Float[np.ndarray, "steps nodes state"]
    truth: dict[int, Float[np.ndarray, "steps"]]

    @classmethod
    def of(
        cls, scenario: Scenario, log: Log, name: str, estimate: Estimate, truth: Any
    ) -> "Replay":
        mean, cov = np.asarray(estimate.mean), estimate.cov
        variances = np.nan * mean if cov is None else np.einsum("...ii->...i", np.asarray(cov))
        return cls(scenario, log, name, mean, np.sqrt(np.maximum(variances, 0)), truth)

    @property
    def nodes(self) -> tuple[str, ...]:
        """The name of each estimate. A single one of the whole network has the filter's."""
        names = self.scenario.names
        return names if self.mean.shape[1] == len(names) else (self.name,)

    def errors(self) -> dict[str, Any]:
        """Against the truth: over all its coordinates, the steps that it covers and all nodes."""
        if not self.truth:
            return {}
        taken, truth = list(self.truth), np.stack(list(self.truth.values()), -1)
        covered = np.isfinite(truth).all(-1)
        error = abs(self.mean[..., taken][covered] - truth[covered, None])
        std, squares = self.std[..., taken][covered], (error**2).mean(0)
        names = [self.scenario.coordinates[i] for i in taken]
        return {
            "rmse": float(np.sqrt(squares.sum(1).mean())),
            "rmse_by_node": dict(zip(self.nodes, np.sqrt(squares.sum(1)).tolist(), strict=True)),
            "rmse_by_coordinate": dict(zip(names, np.sqrt(squares.mean(0)).tolist(), strict=True)),
            "coverage": None if np.isnan(std).any() else float(np.mean(error <= BAND * std)),
        }


def counts(log: Log) -> dict[str, Any]:
    readings = {"used": log.used, "missing": log.missing, "ignored": log.ignored}
    return {"steps": len(log.times), "seconds": float(np.ptp(log.times))} | readings


def gate_rates(estimate: GatedEstimate, names: tuple[str, ...]) -> dict[str, Any]:
    """The share that a gate turned away, of the times that a node measured something."""
    tested, rejected = (
        np.sum(flags, 0) for flags in map(np.asarray, (estimate.tested, estimate.rejected))
    )
    by_node = {names[i]: float(rejected[i] / tested[i]) for i in np.flatnonzero(tested)}
    return {
        "rejection_rate": float(rejected.sum() / tested.sum()),
        "rejection_rate_by_node": by_node,
    }


def describe(summary: dict[str, Any]) -> list[str]:
    """The lines on the gate and on the truth."""
    lines = []
    if summary["gate"] is not None:
        rate, chance = summary["rejection_rate"], 1 - summary["gate"]
        node, most = max(summary["rejection_rate_by_node"].items(), key=lambda item: item[1])
        lines.append(
            f"The gate rejected {rate:.2%} of the measurements, where a true model loses "
            f"{chance:.2%}. {printable(node)} lost most: {most:.2%}."
        )
        if most > chance + 0.1:
            lines.append("So many can lock a filter out. Fit the model, or run without the gate.")
    if "rmse" in summary:
        over = text.listed([*map(printable, summary["rmse_by_coordinate"])], 6)
        line, nodes = f"RMSE of {over}: {summary['rmse']:.4g}", summary["rmse_by_node"].values()
        line += (
            f" (from {min(nodes):.4g} to {max(nodes):.4g} at the nodes)." if len(nodes) > 1 else "."
        )
        if summary["coverage"] is not None:
            line += f" The 95% bands hold {summary['coverage']:.1%} of the true values."
        lines.append(line)
    return lines

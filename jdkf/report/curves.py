"""The plot of error and privacy against injected noise."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jdkf import _inputs
from jdkf.evaluation.exact import exact_error
from jdkf.privacy.inference import attacker_mse, double_precision
from jdkf.report import candidates, style
from jdkf.scenarios.scenario import Scenario


def plot_privacy(scenario: Scenario, variances: Any = None, *, ax: Any = None) -> Any:
    """Draw the privacy paper's two figures: filtering MSE, and privacy, against noise variance.

    Args:
        scenario: A scenario with attackers, such as `load_scenario("privacy")`.
        variances: The variances of the injected noise, which are swept by `vmap`.
        ax: A pair of axes.

    Returns:
        The figure. Its second panel shows the least and the most private honest node.

    Examples:
        >>> import jdkf
        >>> len(jdkf.plot_privacy(jdkf.load_scenario("privacy"), [0.1, 1, 10]).axes)
        2
    """
    if scenario.attackers is None or len(scenario.attackers) == len(scenario.names):
        raise ValueError("plot_privacy needs a scenario with attackers and honest nodes.")
    variances = (
        np.logspace(-2, 2, 9) if variances is None else _inputs.as_vector(variances, "variances")
    )
    if not variances.size or (variances <= 0).any():
        raise ValueError("variances must be positive.")
    accuracy, privacy = style.axes(ax, 1, 2, (12, 4.2))

    def measure(variance: Any) -> dict[str, tuple[Any, Any]]:
        filters = candidates.private_variants(scenario.network, jnp.sqrt(variance))
        errors = exact_error(
            filters, scenario.model.astype(float), scenario.steps, truth=scenario.truth
        )
        leaks = {name: attacker_mse(f, scenario.attackers)[:, 0] for name, f in filters.items()}
        return {name: (errors[name].mse[-1].mean(), leaks[name]) for name in filters}

    with double_precision("plot_privacy"):
        results = jax.tree.map(np.asarray, jax.vmap(measure)(jnp.asarray(variances, float)))
    looks, lines, leaks = style.looks(results), {}, {}
    honest = [i for i in np.argsort(results["PP-DKF"][1][0]) if i not in scenario.attackers]
    for name, (mse, hidden) in results.items():
        (lines[name],) = accuracy.semilogx(variances, mse, **looks[name])
        for node, fill in {honest[0]: "none", honest[-1]: looks[name]["color"]}.items():
            if name != "DKF":
                look = looks[name] | {"markerfacecolor": fill}
                label = f"{name}: node {scenario.names[node]}"
                (leaks[label],) = privacy.loglog(variances, hidden[:, node], **look)
    accuracy.set(xlabel="noise variance", ylabel="mean MSE", title="Filtering error")
    privacy.set(
        xlabel="noise variance", ylabel="attacker's MSE", title="Least and most private node"
    )
    style.legend(accuracy, lines)
    style.legend(privacy, leaks, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return accuracy.figure

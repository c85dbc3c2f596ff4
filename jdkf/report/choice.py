"""The filter that a user names on the command line."""

import re
from pathlib import Path

import numpy as np

from jdkf import _files, _inputs
from jdkf.core.base import AbstractFilter
from jdkf.design.storage import load
from jdkf.logs.log import Log
from jdkf.report import candidates
from jdkf.scenarios.models import motion_of
from jdkf.scenarios.scenario import JITTER, Scenario
from jdkf.scenarios.words import suggestion

# The names that saved designs have, and the other spelling.
ALIASES = {"informationweighted": "icf", "kalmanconsensus": "kcf", "optimizedwdkf": "optimisedwdkf"}


def choose(name: str, scenario: Scenario, log: Log) -> tuple[str, AbstractFilter]:
    """One of `compare`'s filters with its proper name, or a saved design.

    Fixed gains are designed for the share of gaps that the log has.
    """
    wanted = ALIASES.get(_letters(name), _letters(name))
    sizes = [int(size) for size in re.findall(r"^wdkfsending(\d+)$", wanted)]
    gaps = np.isnan(log.ys).mean(0)
    makers = candidates.defaults(scenario, gaps if gaps.any() else None, None, None, sizes)
    ((name, make),) = some([name], makers, scenario).items()
    filter_ = make()
    if hasattr(filter_, "gains"):
        _warn_if_other_steps(scenario, log)
    return name, filter_


def some(names: list[str], makers: candidates.Makers, scenario: Scenario) -> candidates.Makers:
    """The named ones among `makers` and the scenario's own filters, and any saved designs."""
    found: candidates.Makers = {}
    for name in names:
        wanted = ALIASES.get(_letters(name), _letters(name))
        if wanted not in map(_letters, makers):
            if Path(name).suffix or Path(name).is_file():
                found |= candidates.given({name: _saved(name, scenario)})
                continue
            if special := candidates.special(scenario):
                makers = makers | candidates.given(special)
        proper = _listed(name, wanted, makers)
        found[proper] = makers[proper]
    return found


def _listed(name: str, wanted: str, makers: candidates.Makers) -> str:
    for proper in makers:
        if _letters(proper) == wanted:
            return proper
    raise ValueError(
        f"There is no filter {name!r}.{suggestion(name, makers)} Give a saved design, or one of "
        f"{', '.join(map(repr, makers))}."
    )


def _saved(path: str, scenario: Scenario) -> AbstractFilter:
    filter_, names = load(path), _files.read_npz(path).get("names", np.array(scenario.names))
    for theirs, ours in zip(names.tolist(), scenario.names, strict=False):
        if theirs != ours:
            _inputs.warn(f"{path} was designed with node {theirs!r} in the place of {ours!r}.")
            break
    return filter_


def _letters(name: str) -> str:
    return re.sub(r"[\s_,-]", "", name.lower())


def _warn_if_other_steps(scenario: Scenario, log: Log) -> None:
    if (motion := motion_of(scenario.model)) is not None and len(log.times) > 1:
        step, dt = np.diff(log.times).mean(), float(motion.dt)
        if abs(step - dt) > JITTER * dt:
            _inputs.warn(
                f"Fixed gains suit the scenario's dt of {dt:.6g} s, but the log's steps last "
                f"{step:.6g} s on average. Set dt to that."
            )

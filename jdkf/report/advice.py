"""Which filter of a comparison to take, in words."""

import math
from collections.abc import Collection
from typing import Any

from jdkf.report.table import count, figure

Record = dict[str, Any]
# So much more error is worth a shorter message.
NEARLY = 1.1


def choose(records: list[Record], central: Collection[str]) -> Record:
    """Of the filters nearly as good as the best, the one that sends least.

    `records` come best first. A `central` filter needs no network, so it is only a last resort.
    """
    rivals = _rivals(records, central)
    near = [each for each in rivals if each["mean"] <= NEARLY * rivals[0]["mean"]] or rivals
    return min(near, key=lambda r: (_sent(r), r["covariance"] == "overconfident", r["mean"]))


def advise(records: list[Record], central: Collection[str], quantity: str) -> list[str]:
    pick, best = choose(records, central), _rivals(records, central)[0]
    if not math.isfinite(pick["mean"]):
        return ["Take none of these filters: each diverges at some node."]
    bound = "" if (ratio := pick["bound_ratio"]) is None else f", {_beside_bound(ratio)}"
    words = [
        f"Take {_name(pick)}: its {quantity} is {figure(pick['mean'], 3)}{bound}, "
        f"and it sends {_load(pick)}."
    ]
    if pick is not best:
        saved = 1 - best["mean"] / pick["mean"] if pick["mean"] else 0
        words.append(
            f"No filter within {NEARLY - 1:.0%} of the least error sends less. The best, "
            f"{_name(best)}, has {saved:.1%} less error and sends {_load(best)}."
        )
    elif cheaper := [r for r in _rivals(records, central) if _sent(r) < _sent(pick)]:
        words.append(
            f"The best that sends less is {_name(cheaper[0])}: it sends {_load(cheaper[0])}, "
            f"for an error of {figure(cheaper[0]['mean'], 3)}."
        )
    if pick["covariance"] == "overconfident":
        words.append(
            f"Do not trust the covariance of {_name(pick)}: its squared error is up to "
            f"{figure(pick['nees_max'], 3)} times what it claims."
        )
    elif pick["covariance"] is None:
        words.append(f"Note that {_name(pick)} gives no covariance that can be checked.")
    if pick["worse_than_local"]:
        words.append(f"Some nodes do better alone than with {_name(pick)}.")
    if pick["lost"]:
        words.append(f"It loses the track in {100 * pick['lost']:.2g}% of the runs.")
    if (sink := next((r for r in records if r["filter"] in central), pick)) is not pick:
        words.append(f"A central filter would have an error of {figure(sink['mean'], 3)}.")
    return words


def _rivals(records: list[Record], central: Collection[str]) -> list[Record]:
    sound = [each for each in records if math.isfinite(each["mean"])]
    return [each for each in sound if each["filter"] not in central] or sound or records


def _name(record: Record) -> str:
    """Without quotes, a name such as `optimal` would read as praise."""
    return f"“{record['filter']}”"


def _sent(record: Record) -> float:
    return math.inf if record["sent"] is None else record["sent"]


def _load(record: Record) -> str:
    if (sent := _sent(record)) in (0, math.inf):
        return "an unknown or endless amount" if sent else "nothing"
    return f"{count(sent)} number{'s' * (sent != 1)} per step on the busiest link"


def _beside_bound(ratio: float) -> str:
    if abs(ratio - 1) < 0.005:
        return "at the bound"
    return f"{ratio - 1:.0%} above the bound" if 1 < ratio < 2 else f"{ratio:.2f} times the bound"

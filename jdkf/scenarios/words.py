"""Refusing a word that is not known, with the nearest that is."""

import difflib
from collections.abc import Iterable


def suggestion(word: str, known: Iterable[str]) -> str:
    options = {option.lower(): option for option in known}
    nearest = difflib.get_close_matches(word.lower().strip(), options, n=1, cutoff=0.5)
    return f" Did you mean {options[nearest[0]]!r}?" if nearest else ""


def require_known(found: Iterable[str], known: Iterable[str], where: str) -> None:
    known = tuple(known)
    for key in found:
        if key not in known:
            hint = suggestion(key, known) or f" The keys are {', '.join(known)}."
            raise ValueError(f"Unknown key {key!r} in {where}.{hint}")

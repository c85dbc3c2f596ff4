"""What a fit returns."""

import dataclasses
import math
import textwrap
from typing import Any, NamedTuple

import numpy as np

UNSEEN, PRIOR_ONLY = "not determined", "set by the prior"
AT_ZERO, SINGULAR = "at zero", "singular"
ADVICE = {
    UNSEEN: "other values fit the data just as well. Hold some of them, or add data.",
    PRIOR_ONLY: "the data tell how they combine, and only x0 and P0 part them. Hold some.",
    AT_ZERO: "the likelihood is highest with none of this noise.",
    SINGULAR: "the likelihood is highest with no noise in some direction of this covariance.",
}


class Row(NamedTuple):
    """One estimate. Its name is one that `free` takes."""

    name: str
    value: float
    standard_error: float
    note: str | None


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Fit:
    """A fitted model, which prints its estimates with their standard errors.

    Attributes:
        model: The model with the fitted numbers, of the kind that was given.
        log_likelihood: That of all records together.
        estimates: The array of each name in `free`. `R` is one matrix, and a sensor's array has a
            first axis for the nodes, with NaN where a node has none.
        standard_errors: Arrays like those. An entry that was held has zero, and one on which the
            likelihood does not depend has infinity.
        information: `"observed"` or `"expected"`: the kind that the errors come from.
        readings: How many entries of the records were used.
        steps: How many steps the search took.
        failure: Why it did not converge, or `None`.
    """

    model: Any
    log_likelihood: float
    estimates: dict[str, np.ndarray]
    standard_errors: dict[str, np.ndarray]
    information: str
    readings: int
    steps: int
    failure: str | None
    _rows: tuple[Row, ...]

    @property
    def converged(self) -> bool:
        """Whether the search reached a maximum."""
        return self.failure is None

    @property
    def undetermined(self) -> tuple[str, ...]:
        """The entries that the data cannot determine, such as `"d[2]"`."""
        return tuple(row.name for row in self._rows if row.note in (UNSEEN, PRIOR_ONLY))

    def to_dict(self) -> dict[str, Any]:
        """All but the model, as JSON holds it. An infinite error is `None`."""
        kept = "log_likelihood", "converged", "failure", "steps", "readings", "information"
        rows = [
            row._asdict() | ({"standard_error": None} if math.isinf(row.standard_error) else {})
            for row in self._rows
        ]
        summary = {name: getattr(self, name) for name in kept}
        return summary | {"parameters": rows, "undetermined": list(self.undetermined)}

    def __repr__(self) -> str:
        cells = [("", "estimate", "std. error", "")] + [
            (name, f"{value:.6g}", f"{error:.2g}" if math.isfinite(error) else "-", note or "")
            for name, value, error, note in self._rows
        ]
        width = max(len(cell[0]) for cell in cells)
        verdict = f"Converged in {self.steps} steps." if self.converged else "Not converged."
        notes = {row.note for row in self._rows}
        remarks = [f"{note.capitalize()}: {text}" for note, text in ADVICE.items() if note in notes]
        return "\n".join(
            [
                f"Log-likelihood {self.log_likelihood:.3f} of {self.readings:,} readings. "
                + verdict,
                *(f"{a:<{width}}  {b:>12}  {c:>10}  {d}".rstrip() for a, b, c, d in cells),
                *(textwrap.fill(text, 100) for text in [*remarks, self.failure] if text),
            ]
        )

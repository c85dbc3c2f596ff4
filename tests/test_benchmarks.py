"""The benchmarks' table, and their check of the answers. Nothing is timed."""

import pytest

from benchmarks import table
from benchmarks.__main__ import require_same_answer
from benchmarks.rows import ROWS, Row

OURS = {"first": 4, "warm": 0.1, "memory": 5e8, "answer": [0.25]}
PEER = {"first": 1, "warm": 0.5, "memory": 3e8, "answer": [0.3]}
TWO = [Row("design", "a", "rival", "b", errors=True), Row("alone", "c")]


def test_a_line_shows_both_calls_and_both_errors():
    assert table.line(TWO[0], OURS, PEER) == (
        "| design | 4 / 0.1 / 0.50 | rival | 1 / 0.5 / 0.30 | 0.25x / 5x | 0.2500 / 0.3000 |"
    )


def test_the_page_keeps_one_table_of_one_setting():
    design, alone = table.line(TWO[0], OURS, PEER), table.line(TWO[1], OURS, None)
    page = table.updated(table.PAGE.read_text(), "JAX 9.10.0 here.", [alone], TWO)
    page = table.updated(page, "JAX 9.10.0 here.", [design], TWO)
    assert f"{design}\n{alone}\n\n### Method" in page
    assert table.updated(page, "JAX 9.9.0 here.", [alone], TWO) == page
    newer = table.updated(page, "JAX 9.11.0 here.", [alone], TWO)
    assert (newer.count(table.HEAD[0]), design in newer, alone in newer) == (1, False, True)


def test_no_row_overwrites_another():
    assert len({(row.work, row.peer_name) for row in ROWS}) == len(ROWS)


@pytest.mark.parametrize("answer", [0.3, float("nan")])
def test_a_peer_that_disagrees_stops_the_run(answer):
    with pytest.raises(SystemExit, match="disagree"):
        require_same_answer(TWO[1], OURS, {"answer": [answer]})

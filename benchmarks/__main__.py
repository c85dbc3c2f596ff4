"""Time jdkf beside each peer, check that both give the same answer, and write the table."""

import argparse

import numpy as np

from benchmarks import table
from benchmarks.harness import measure
from benchmarks.rows import ROWS


def contests(rows):
    """Runs of rows that share a contender, each with all its contenders."""
    groups = []
    for row in rows:
        names = dict.fromkeys(name for name in (row.ours, row.peer) if name)
        if not groups or groups[-1][1].keys().isdisjoint(names):
            groups.append(([], {}))
        members, contenders = groups[-1]
        members.append(row)
        contenders |= names
    return groups


def require_same_answer(row, ours, theirs):
    """A peer that runs fewer filters gives fewer numbers. Errors are compared one by one."""
    theirs = np.array(theirs["answer"])
    ours = np.array(ours["answer"])[: len(theirs)]
    scale = np.abs(theirs) if len(theirs) <= 6 else np.abs(theirs).max()
    if not (np.abs(ours - theirs) <= row.tolerance * scale).all():
        raise SystemExit(f"{row.ours} and {row.peer} disagree: {ours[:6]} against {theirs[:6]}")


def verdicts(row, ours, peer):
    def seconds(found):
        return found["warm"] or found["first"]

    targets = {}
    if row.faster:
        targets[f"{row.faster}x as fast"] = seconds(peer) >= row.faster * seconds(ours)
    if row.slower:
        targets[f"at most {row.slower}x the time"] = seconds(ours) <= row.slower * seconds(peer)
    if row.first:
        targets[f"first call at most {row.first}x"] = ours["first"] <= row.first * peer["first"]
    if row.errors and peer:
        most = 1 + row.tolerance
        targets[f"at most {most:g}x the MSE"] = ours["answer"][0] <= most * peer["answer"][0]
    if row.gigabytes:
        targets[f"under {row.gigabytes} GB"] = ours["memory"] < row.gigabytes * 1e9
    if row.seconds:
        targets[f"under {row.seconds} s"] = seconds(ours) < row.seconds
    return "; ".join(f"{name}: {'met' if met else 'MISSED'}" for name, met in targets.items())


def main():
    listing = "\n".join(f"{n:3} {row.work} | {row.peer_name}" for n, row in enumerate(ROWS))
    parser = argparse.ArgumentParser(
        "python -m benchmarks",
        description=__doc__,
        epilog=f"rows:\n{listing}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("rows", nargs="*", type=int, help="only these rows")
    parser.add_argument("--check", action="store_true", help="only compare the answers")
    arguments, description = parser.parse_args(), table.setting()
    for rows, contenders in contests(ROWS[n] for n in arguments.rows or range(len(ROWS))):
        results, lines = measure(contenders, warm=not arguments.check), []
        for row in rows:
            ours, peer = results[row.ours], results.get(row.peer)
            if peer and not row.errors:
                require_same_answer(row, ours, peer)
            if arguments.check:
                answers = [found["answer"][:1] for found in (ours, peer) if found]
                print(f"{row.work} | {row.peer_name}:", *answers, flush=True)
            else:
                lines.append(table.line(row, ours, peer))
                print(lines[-1], verdicts(row, ours, peer), flush=True)
        if lines:
            table.PAGE.write_text(table.updated(table.PAGE.read_text(), description, lines, ROWS))


if __name__ == "__main__":
    main()

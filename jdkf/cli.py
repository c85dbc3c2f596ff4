"""The command line: `jdkf compare`, `design`, `export`, `run` and `fit`.

A command is imported only once its arguments are parsed, so that `--help` does not wait for JAX.
"""

import argparse
import pkgutil
import sys
import warnings
from collections.abc import Callable, Sequence
from importlib import metadata

BUILT_IN = ("grid", "star", "path", "rod", "privacy", "tracking")
SCENARIO = f"a .toml, .npz or .mat file, or one of {', '.join(BUILT_IN)}"


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "jdkf",
        description="Compare, design and export distributed Kalman filters, and run them on logs.",
    )
    parser.add_argument("--version", action="version", version=_version())
    choices = parser.add_subparsers(required=True, metavar="COMMAND")
    compare = choices.add_parser("compare", help="rank the filters on a scenario")
    design = choices.add_parser("design", help="optimise a filter with fixed gains and save it")
    for command, function in ((compare, "compare_command:compare"), (design, "commands:design")):
        command.set_defaults(function=function)
        command.add_argument(
            "source",
            nargs="?",
            default="grid",
            metavar="SCENARIO",
            help=f"{SCENARIO} (default: grid)",
        )
        command.add_argument(
            "--latency", type=int, choices=(0, 1), help="instead of the scenario's"
        )
        command.add_argument(
            "--link-loss", type=float, metavar="P", help="each link's, instead of the scenario's"
        )
        command.add_argument(
            "--missing", type=float, metavar="P", help="the chance of a gap in each measurement"
        )
        command.add_argument(
            "--seed", type=int, default=0, metavar="N", help="of all sampling (default: 0)"
        )
        command.add_argument("--segments", type=int, metavar="N", help="the length of the rod")
        command.add_argument("--json", dest="as_json", action="store_true", help="print JSON")
    _add_compare(compare)
    _add_design(design)
    _add_export(choices.add_parser("export", help="write one node of a saved design as C"))
    _add_run(choices.add_parser("run", help="estimate the state from a log"))
    _add_fit(choices.add_parser("fit", help="fit a scenario's numbers to logs, and save it"))
    for command in choices.choices.values():
        command.add_argument(
            "--no-cache", action="store_true", help="neither read nor keep compiled programs"
        )
    return parser


def _add_compare(compare: argparse.ArgumentParser) -> None:
    compare.add_argument("--steps", type=int, metavar="N", help="instead of the scenario's")
    compare.add_argument(
        "--runs",
        type=int,
        metavar="N",
        help="Monte Carlo runs; 0 for none (default: 10000, or 1000 if nonlinear or swept)",
    )
    compare.add_argument(
        "--message-size",
        type=int,
        action="append",
        metavar="K",
        help="add a WDKF that sends K numbers per link; may be repeated",
    )
    compare.add_argument(
        "--filter",
        dest="wanted",
        action="append",
        metavar="NAME|FILE",
        help="take only this filter, or a saved design; may be repeated",
    )
    measure = compare.add_argument_group("what counts as the error")
    measure.add_argument(
        "--coordinates", metavar="NAMES", help="such as x,y, or numbers from 0 (default: all)"
    )
    measure.add_argument(
        "--average",
        type=_window,
        nargs="?",
        const=True,
        default=False,
        metavar="N",
        help="over all steps, or the last N (default: the last step alone)",
    )
    measure.add_argument("--rmse", action="store_true", help="give the root of the MSE")
    sweeps = compare.add_argument_group("sweeps")
    sweeps.add_argument(
        "--sweep",
        dest="swept",
        action="append",
        metavar="WHAT=VALUES",
        help="such as rounds=1..5 or loss=0,0.2,0.4; also missing, noise (a factor on R), radius, "
        "and edges (of random graphs)",
    )
    sweeps.add_argument(
        "--graphs", type=int, metavar="N", help="to average for each count of edges (default: 10)"
    )
    files = compare.add_argument_group("files to write")
    files.add_argument(
        "-o",
        "--output",
        dest="tables",
        action="append",
        default=[],
        metavar="FILE",
        help="the table, as .csv, .md or .tex; may be repeated",
    )
    files.add_argument("--plot", metavar="FILE", help="the results, as .png, .pdf or .svg")
    files.add_argument("--plot-network", metavar="FILE", help="the network, likewise")
    files.add_argument(
        "--html", metavar="FILE", help="one page: which filter to take, the table and the pictures"
    )


def _window(word: str) -> int:
    try:
        return int(word)
    except ValueError:
        message = f"{word!r} is not a number of steps. A scenario must come before --average."
        raise argparse.ArgumentTypeError(message) from None


def _add_design(design: argparse.ArgumentParser) -> None:
    design.add_argument("-o", "--output", required=True, metavar="FILE", help="the .npz to write")
    design.add_argument(
        "--loss",
        choices=("mean", "worst"),
        default="mean",
        help="the MSE to minimise (default: mean)",
    )
    design.add_argument(
        "--max-steps", type=int, default=500, metavar="N", help="of the search (default: 500)"
    )
    design.add_argument(
        "--message-size", type=int, metavar="K", help="numbers per link (default: a whole estimate)"
    )


def _add_run(run: argparse.ArgumentParser) -> None:
    run.set_defaults(function="log_commands:run")
    run.add_argument("source", metavar="SCENARIO", help=SCENARIO)
    run.add_argument("log_file", metavar="LOG", help="a text table such as a .csv, or an .xlsx")
    run.add_argument(
        "--filter",
        dest="filter_name",
        default="central",
        metavar="NAME|FILE",
        help="one that compare lists, or a saved design (default: central)",
    )
    run.add_argument("--smooth", action="store_true", help="use the later readings too")
    run.add_argument(
        "--gate", type=float, metavar="P", help="reject outliers; a share P of good readings passes"
    )
    run.add_argument(
        "--truth", metavar="FILE", help="a table of the time and some true coordinates, by name"
    )
    run.add_argument("-o", "--output", metavar="FILE", help="the estimates, as .csv, .tsv or .xlsx")
    run.add_argument("--plot", metavar="FILE", help="draw the estimates, as .png, .pdf or .svg")
    run.add_argument("--plot-checks", metavar="FILE", help="draw how well the model fits")
    run.add_argument(
        "--seed",
        type=int,
        default=0,
        metavar="N",
        help="of lost links and added noise (default: 0)",
    )
    run.add_argument("--json", dest="as_json", action="store_true", help="print JSON")


def _add_fit(fit: argparse.ArgumentParser) -> None:
    fit.set_defaults(function="log_commands:fit")
    fit.add_argument("source", metavar="SCENARIO", help=SCENARIO)
    fit.add_argument("log_files", nargs="+", metavar="LOG", help="each starts from the prior")
    fit.add_argument("--free", required=True, metavar="NAMES", help="what to fit, such as q,R,d")
    fit.add_argument("-o", "--output", required=True, metavar="FILE", help="the scenario to write")
    fit.add_argument(
        "--max-steps", type=int, default=300, metavar="N", help="of the search (default: 300)"
    )
    fit.add_argument("--json", dest="as_json", action="store_true", help="print JSON")


def _add_export(export: argparse.ArgumentParser) -> None:
    export.set_defaults(function="commands:export")
    export.add_argument("source", metavar="DESIGN", help="the .npz of a WeightedFilter")
    export.add_argument("--node", required=True, metavar="I", help="its name, or its number from 0")
    export.add_argument("-o", "--output", required=True, metavar="FILE", help="the .h to write")
    export.add_argument(
        "--type",
        dest="real",
        choices=("float", "double"),
        default="double",
        help="of every number (default: double)",
    )
    export.add_argument(
        "--prefix", metavar="NAME", help="of every C name (default: jdkf_node and the number)"
    )
    export.add_argument("--scenario", help="the model and names, for a design that holds no model")


def _version() -> str:
    try:
        return f"jdkf {metadata.version('jdkf')}"
    except metadata.PackageNotFoundError:
        return "jdkf, not installed"


def main(argv: Sequence[str] | None = None, prepare: Callable[[bool], None] | None = None) -> int:
    """Run a command, and return its exit status.

    `prepare` may change the whole process before the work starts. It is told whether to cache.
    """
    arguments = vars(_parser().parse_args(argv))
    cache = not arguments.pop("no_cache")

    def say(kind: str, message: object) -> None:
        from jdkf.report.style import printable

        print(f"jdkf: {kind}: {printable(str(message))}", file=sys.stderr)

    try:
        command = pkgutil.resolve_name(f"jdkf.report.{arguments.pop('function')}")
        if prepare is not None:
            prepare(cache)
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: say("warning", message)
            command(**arguments)
    except BrokenPipeError:
        return 1
    except (ValueError, OSError, ImportError, MemoryError) as error:
        say("error", str(error) or "Out of memory.")
        return 1
    except KeyboardInterrupt:
        return 130
    return 0

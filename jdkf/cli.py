"""The command line: `jdkf compare`, `design`, `export`, `run` and `fit`."""

import argparse
import sys
import warnings
from collections.abc import Sequence
from importlib import metadata

from jdkf.report import commands, log_commands
from jdkf.report.style import printable
from jdkf.scenarios.files import BUILT_IN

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
    for command, function in ((compare, commands.compare), (design, commands.design)):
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
    compare.add_argument("--steps", type=int, metavar="N", help="instead of the scenario's")
    compare.add_argument(
        "--runs",
        type=int,
        metavar="N",
        help="Monte Carlo runs; 0 for none (default: 10000, or 1000 for a nonlinear model)",
    )
    compare.add_argument(
        "--message-size",
        type=int,
        action="append",
        metavar="K",
        help="add a WDKF that sends K numbers per link; may be repeated",
    )
    compare.add_argument("--plot", metavar="FILE", help="draw the results, as .png, .pdf or .svg")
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
    _add_export(choices.add_parser("export", help="write one node of a saved design as C"))
    _add_run(choices.add_parser("run", help="estimate the state from a log"))
    _add_fit(choices.add_parser("fit", help="fit a scenario's numbers to logs, and save it"))
    return parser


def _add_run(run: argparse.ArgumentParser) -> None:
    run.set_defaults(function=log_commands.run)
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
    fit.set_defaults(function=log_commands.fit)
    fit.add_argument("source", metavar="SCENARIO", help=SCENARIO)
    fit.add_argument("log_files", nargs="+", metavar="LOG", help="each starts from the prior")
    fit.add_argument("--free", required=True, metavar="NAMES", help="what to fit, such as q,R,d")
    fit.add_argument("-o", "--output", required=True, metavar="FILE", help="the scenario to write")
    fit.add_argument(
        "--max-steps", type=int, default=300, metavar="N", help="of the search (default: 300)"
    )
    fit.add_argument("--json", dest="as_json", action="store_true", help="print JSON")


def _add_export(export: argparse.ArgumentParser) -> None:
    export.set_defaults(function=commands.export)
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


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    arguments = vars(_parser().parse_args(argv))

    def say(kind: str, message: object) -> None:
        print(f"jdkf: {kind}: {printable(str(message))}", file=sys.stderr)

    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: say("warning", message)
            arguments.pop("function")(**arguments)
    except BrokenPipeError:
        return 1
    except (ValueError, OSError, ImportError, MemoryError) as error:
        say("error", str(error) or "Out of memory.")
        return 1
    except KeyboardInterrupt:
        return 130
    return 0

"""The arguments of `regqn-bench`."""

import argparse
from pathlib import Path

from regqn_models.arguments import add_plot, at_least, positive
from regqn_models.benchmark.judge import Rules
from regqn_models.benchmark.solvers import PEERS
from regqn_models.collection import DEFAULT_SIZE, KINDS

_DEFAULT = "(default: %(default)s)"


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="regqn-bench",
        description="Compare regqn's methods with other solvers. The default command is run.",
    )
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, purpose: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=purpose, description=purpose)

    _add_run(command("run", "run solvers on problems, write a CSV, summarize and draw it"))
    report = command("report", "summarize and draw the CSV files of earlier runs")
    report.add_argument("files", nargs="+", type=Path, metavar="CSV")
    report.add_argument("--solvers", nargs="+", metavar="SOLVER", help="only these")
    _add_presentation(report)
    _add_iteration(command("iteration", "own time per iteration and peak memory, beside SciPy"))
    _add_sizes(command("pyomo", "a solve through Pyomo, beside writing the .nl file"), [10**5], 2)
    command("list", "show the solvers, the problems and the named CUTEst sets")
    return parser


def _add_run(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--solvers",
        nargs="+",
        default=["auto", *PEERS],
        metavar="NAME[:OPTION=VALUE,...]",
        help=f"methods of regqn, all for every method, and peers {_DEFAULT}",
    )
    add(
        "--option",
        action="append",
        default=[],
        metavar="OPTION=VALUE",
        help="for every method of regqn; memory also goes to the peers",
    )
    add(
        "--problems",
        nargs="+",
        default=[],
        metavar="NAME[:SIZE]",
        help=f"from the collection: names, all, {', '.join(KINDS)} (default: all, unless --cutest)",
    )
    add("--size", type=at_least(1), default=DEFAULT_SIZE, help=f"for --problems {_DEFAULT}")
    add(
        "--cutest",
        nargs="+",
        default=[],
        metavar="SET|FILE|NAME[:PARAMETER...]",
        help="from CUTEst: named sets, list files and names",
    )
    add("--tol", type=positive, default=Rules.tolerance, help=f"of the stopping test {_DEFAULT}")
    add("--max-evaluations", type=at_least(1), default=Rules.evaluations, help=f"a run {_DEFAULT}")
    add("--time-limit", type=positive, default=Rules.seconds, help=f"seconds a run {_DEFAULT}")
    add("--csv", type=Path, metavar="FILE", help="the results (default: a new regqn-bench-N.csv)")
    _add_presentation(parser)


def _add_presentation(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--reference", metavar="SOLVER", help="of the ratios (default: first peer)")
    parser.add_argument("--details", action="store_true", help="also print a row for each run")
    add_plot(parser, "the performance profiles")


def _add_iteration(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--solvers", nargs="+", default=["auto"], metavar="METHOD", help=f"or all {_DEFAULT}")
    _add_sizes(parser, [10**3, 10**4, 10**5], 100)
    add("--memory", type=at_least(1), default=10, help=f"of every solver {_DEFAULT}")
    add("--bounded", action="store_true", help="bound the variables; a third end up on a bound")


def _add_sizes(parser: argparse.ArgumentParser, default: list[int], smallest: int) -> None:
    purpose = f"numbers of variables {_DEFAULT}"
    parser.add_argument(
        "--sizes", nargs="+", type=at_least(smallest), default=default, help=purpose
    )

"""The arguments of `regqn-bench`."""

import argparse
from pathlib import Path

from regqn_models.arguments import add_plot, at_least, positive
from regqn_models.benchmark import buhmann_siegel, kanzow_steck
from regqn_models.benchmark.judge import Rules
from regqn_models.benchmark.plants import PLANTS
from regqn_models.benchmark.solvers import PEERS
from regqn_models.collection import DEFAULT_SIZE, KINDS
from regqn_models.problems.black_boxes import BLACK_BOXES

_DEFAULT = "(default: %(default)s)"
_CUTEST = "SET|FILE|NAME[:PARAMETER...]"


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="regqn-bench",
        description="Compare regqn's methods with other solvers. The default command is run.",
    )
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, purpose: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=purpose, description=purpose)

    run = command("run", "run solvers on problems, write a CSV, summarize and draw it")
    _add_campaign(run, ["auto", *PEERS], "all")
    _add_evaluations(run, Rules.evaluations)
    race = command("race", "the same through nlpsol, each solver to its own ending, with set-up")
    _add_campaign(race, ["auto", "ipopt-exact"], "constrained")
    purpose = "models saved with regqn_models.save_model, .nl files, or folders of them"
    race.add_argument("models", nargs="*", type=Path, metavar="FOLDER|FILE", help=purpose)
    report = command("report", "summarize and draw the CSV files of earlier runs")
    report.add_argument("files", nargs="+", type=Path, metavar="CSV")
    report.add_argument("--solvers", nargs="+", metavar="SOLVER", help="only these")
    _add_presentation(report)
    _add_iteration(command("iteration", "own time per iteration and peak memory, beside SciPy"))
    _add_sizes(command("pyomo", "a solve through Pyomo, beside writing the .nl file"), [10**5], 2)
    _add_pyomo_race(command("pyomo-race", "large Pyomo models, beside Ipopt's executable"))
    _add_loop(command("loop", "control loops' time per step, beside tuned Ipopt and fatrop"))
    _add_repeats(command("first", "a new process's time to its first solution, beside Ipopt"))
    _add_steps(command("warm-start", "the evaluations that the option warm_start saves"), 100)
    _add_large(command("large", "large black boxes with few constraints, beside SciPy or Ipopt"))
    ablation = command("ablation", "what each part of auto earns")
    ablation.add_argument("sets", nargs="+", metavar=_CUTEST, help="from CUTEst, a column each")
    _add_kanzow_steck(command("kanzow-steck", "our counts beside those that they published"))
    _add_buhmann_siegel(command("buhmann-siegel", "our counts beside their Table 3"))
    command("list", "show the solvers, the problems and the named CUTEst sets")
    return parser


def _add_campaign(parser: argparse.ArgumentParser, solvers: list[str], problems: str) -> None:
    parser.set_defaults(default_problems=problems, models=[])
    add = parser.add_argument
    add(
        "--solvers",
        nargs="+",
        default=solvers,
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
        help=f"from the collection: names, all, {', '.join(KINDS)}"
        f" (default: {problems}, unless others are given)",
    )
    add("--size", type=at_least(1), default=DEFAULT_SIZE, help=f"for --problems {_DEFAULT}")
    add(
        "--cutest",
        nargs="+",
        default=[],
        metavar=_CUTEST,
        help="from CUTEst: named sets, list files and names",
    )
    add("--tol", type=positive, default=Rules.tolerance, help=f"of the stopping test {_DEFAULT}")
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


def _add_large(parser: argparse.ArgumentParser) -> None:
    add, names = parser.add_argument, list(BLACK_BOXES)
    add("--jobs", nargs="+", choices=names, default=names, help="(default: all)")
    add("--size", type=at_least(256), default=10_000, help=f"variables {_DEFAULT}")


def _add_sizes(parser: argparse.ArgumentParser, default: list[int], smallest: int) -> None:
    purpose = f"numbers of variables {_DEFAULT}"
    parser.add_argument(
        "--sizes", nargs="+", type=at_least(smallest), default=default, help=purpose
    )


def _add_evaluations(parser: argparse.ArgumentParser, default: int) -> None:
    purpose = f"a run {_DEFAULT}"
    parser.add_argument("--max-evaluations", type=at_least(1), default=default, help=purpose)


def _add_steps(parser: argparse.ArgumentParser, default: int) -> None:
    purpose = f"solves in the loop {_DEFAULT}"
    parser.add_argument("--steps", type=at_least(2), default=default, help=purpose)


def _add_pyomo_race(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--ipopt", default="ipopt", metavar="EXECUTABLE", help=_DEFAULT)
    parser.add_argument("--models", nargs="+", default=[], metavar="NAME", help="(default: all)")
    _add_repeats(parser, 1)


def _add_loop(parser: argparse.ArgumentParser) -> None:
    add, names = parser.add_argument, list(PLANTS)
    add("--plants", nargs="+", choices=names, default=names, help="(default: all)")
    purpose = "steps that the controller plans (default: each plant's own)"
    add("--horizons", nargs="+", type=at_least(1), default=[], help=purpose)
    _add_steps(parser, 60)
    _add_repeats(parser, 3)


def _add_repeats(parser: argparse.ArgumentParser, default: int = 7) -> None:
    purpose = f"the best counts {_DEFAULT}"
    parser.add_argument("--repeats", type=at_least(1), default=default, help=purpose)


def _add_kanzow_steck(parser: argparse.ArgumentParser) -> None:
    add, methods = parser.add_argument, kanzow_steck.METHODS
    add("--solvers", nargs="+", choices=methods, default=methods, help="(default: all)")
    add("--problems", nargs="+", default=[], metavar="NAME", help="of the set paper (default: all)")
    add("--details", action="store_true", help="also print a row for each run")


def _add_buhmann_siegel(parser: argparse.ArgumentParser) -> None:
    add, names = parser.add_argument, list(buhmann_siegel.PUBLISHED)
    add("--problems", nargs="+", choices=names, default=names, help="(default: all)")
    add("--absolute", action="store_true", help="do not divide the gradient's norm by |f|")
    _add_evaluations(parser, 30_000)  # the table's largest count is 29,171

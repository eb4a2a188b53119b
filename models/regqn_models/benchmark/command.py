"""The `regqn-bench` command."""

import io
import itertools
import sys
import textwrap
from argparse import Namespace
from collections.abc import Callable, Sequence
from pathlib import Path

from regqn_backend.errors import InputError
from regqn_backend.methods import METHODS
from regqn_models import collection
from regqn_models.benchmark import selection
from regqn_models.benchmark.buhmann_siegel import compare_with_table_3
from regqn_models.benchmark.campaign import run_all, with_progress
from regqn_models.benchmark.closed_loop import compare_loops
from regqn_models.benchmark.comparison import Comparison
from regqn_models.benchmark.first_solve import compare_first_solves
from regqn_models.benchmark.iteration_cost import compare_iterations
from regqn_models.benchmark.judge import Rules
from regqn_models.benchmark.kanzow_steck import compare_with_published
from regqn_models.benchmark.large_models import compare_large_models
from regqn_models.benchmark.parser import build_parser
from regqn_models.benchmark.profiles import draw_profiles
from regqn_models.benchmark.pyomo_cost import compare_with_writer
from regqn_models.benchmark.records import Run, RunWriter, read_runs
from regqn_models.benchmark.solvers import PEERS, parse_solvers
from regqn_models.benchmark.summary import choose_reference, details, summarize
from regqn_models.benchmark.text import read_text
from regqn_models.benchmark.variants import ablate
from regqn_models.benchmark.warm_saving import compare_warm_starts
from regqn_models.benchmark.worker import WorkerFailure
from regqn_models.pictures import check_picture
from regqn_models.spelling import unknown_name

_BAD_INPUT, _INTERRUPTED = 2, 130


def main(argv: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if argv is None else argv)
    if not words or (words[0].startswith("-") and words[0] not in ("-h", "--help")):
        words.insert(0, "run")
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # solvers' messages hold μ and the like
    arguments = build_parser().parse_args(words)
    try:
        _COMMANDS[arguments.command](arguments)
    except (InputError, OSError, WorkerFailure) as error:
        print(f"regqn-bench: {error}", file=sys.stderr)
        return 1 if isinstance(error, WorkerFailure) else _BAD_INPUT
    except KeyboardInterrupt:
        print("regqn-bench: interrupted", file=sys.stderr)
        return _INTERRUPTED
    return 0


def _run(arguments: Namespace) -> None:
    _campaign(arguments, Rules(arguments.tol, arguments.max_evaluations, arguments.time_limit))


def _race(arguments: Namespace) -> None:
    if any(item.partition(":")[0] == "scipy" for item in arguments.solvers):
        raise InputError("A race goes through nlpsol, which lacks scipy. Use `regqn-bench run`.")
    _campaign(arguments, Rules(arguments.tol, seconds=arguments.time_limit, race=True))


def _campaign(arguments: Namespace, rules: Rules) -> None:
    solvers = parse_solvers(arguments.solvers, arguments.option)
    choose_reference([solver.label for solver in solvers], arguments.reference)  # fail early
    others = selection.from_cutest(arguments.cutest) + selection.from_files(arguments.models)
    wanted = arguments.problems or ([] if others else [arguments.default_problems])
    references = list(dict.fromkeys(selection.from_collection(wanted, arguments.size) + others))
    path = arguments.csv or _unused_path()

    runs = []
    with path.open("w", encoding="utf-8", newline="") as stream:
        print(f"Writing the runs to {path}", flush=True)
        writer = RunWriter(stream)
        total = len(references) * len(solvers)
        for run in with_progress(run_all(references, solvers, rules), total):
            writer.write(run)
            runs.append(run)
    _present(runs, arguments, arguments.plot or _picture_beside(path))


def _unused_path() -> Path:
    candidates = (Path(f"regqn-bench-{number}.csv") for number in itertools.count(1))
    return next(path for path in candidates if not path.exists())


def _picture_beside(table: Path) -> Path | None:
    path = table.with_name(table.name.removesuffix(".csv") + ".png")
    try:
        check_picture(path)
    except InputError as error:
        print(f"No profiles are drawn. {error}", file=sys.stderr)
        return None
    return path


def _report(arguments: Namespace) -> None:
    runs = [run for path in dict.fromkeys(arguments.files) for run in read_runs(path)]
    if arguments.solvers:
        present = dict.fromkeys(run.solver for run in runs)
        for label in arguments.solvers:
            if label not in present:
                raise unknown_name("solver", label, present, f"There are {', '.join(present)}.")
        runs = [run for label in arguments.solvers for run in runs if run.solver == label]
    _present(runs, arguments, arguments.plot)


def _present(runs: list[Run], arguments: Namespace, picture: Path | None) -> None:
    comparison = Comparison(runs)
    if arguments.details:
        print(details(comparison), end="\n\n")
    print(summarize(comparison, choose_reference(comparison.solvers, arguments.reference)))
    if picture:
        draw_profiles(comparison, picture)
        print(f"Drew the profiles to {picture}")


def _iteration(arguments: Namespace) -> None:
    if any(item.startswith("ipopt") for item in arguments.solvers):
        raise InputError("Only the methods of regqn and SciPy's L-BFGS-B can be timed this way.")
    settings = arguments.sizes, arguments.memory, arguments.bounded
    print(compare_iterations(arguments.solvers, *settings))


def _pyomo(arguments: Namespace) -> None:
    print(compare_with_writer(arguments.sizes))


def _pyomo_race(arguments: Namespace) -> None:
    from regqn_models.benchmark import pyomo_race  # Pyomo would weigh on every other command

    models = pyomo_race.choose_models(arguments.models)
    print(pyomo_race.race(models, arguments.ipopt, arguments.repeats))


def _loop(arguments: Namespace) -> None:
    print(compare_loops(arguments.plants, arguments.horizons, arguments.steps, arguments.repeats))


def _first(arguments: Namespace) -> None:
    print(compare_first_solves(arguments.repeats))


def _warm_start(arguments: Namespace) -> None:
    print(compare_warm_starts(arguments.steps))


def _large(arguments: Namespace) -> None:
    print(compare_large_models(arguments.jobs, arguments.size))


def _ablation(arguments: Namespace) -> None:
    print(ablate(arguments.sets))


def _kanzow_steck(arguments: Namespace) -> None:
    print(compare_with_published(arguments.solvers, arguments.problems, arguments.details))


def _buhmann_siegel(arguments: Namespace) -> None:
    print(compare_with_table_3(arguments.problems, arguments.absolute, arguments.max_evaluations))


def _list(_: Namespace) -> None:
    sets = selection.named_sets()
    sections = {
        "Solvers": {name: method.summary for name, method in METHODS.items()} | PEERS,
        "Collection": {kind: " ".join(collection.names(kind)) for kind in collection.KINDS},
        "CUTEst sets": {name: _first_comment(path) for name, path in sets.items()},
    }
    for title, entries in sections.items():
        print(title)
        for name, text in entries.items():
            print(textwrap.fill(f"  {name:20}{text}", 100, subsequent_indent=" " * 22))


def _first_comment(path: Path) -> str:
    return read_text(path).partition("#")[2].partition("\n")[0].strip()


_COMMANDS: dict[str, Callable[[Namespace], None]] = {
    "run": _run,
    "race": _race,
    "report": _report,
    "iteration": _iteration,
    "pyomo": _pyomo,
    "pyomo-race": _pyomo_race,
    "loop": _loop,
    "first": _first,
    "warm-start": _warm_start,
    "large": _large,
    "ablation": _ablation,
    "kanzow-steck": _kanzow_steck,
    "buhmann-siegel": _buhmann_siegel,
    "list": _list,
}

"""The solver of `pyomo.environ.SolverFactory`, which behaves as Pyomo's interface to Ipopt does.

Pyomo's stock wrapper is not used: it lets one call's options leak into the next, and refuses
keywords that such scripts pass.
"""

import logging
import math
import re
import shutil
import sysconfig
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, suppress
from types import SimpleNamespace
from typing import Any, TypeAlias

from pyomo.common.collections import Bunch
from pyomo.common.enums import SolverAPIVersion
from pyomo.contrib.solver.common.config import TextIO_or_Logger
from pyomo.core import SymbolMap, maximize, minimize
from pyomo.core.base.block import BlockData
from pyomo.core.base.PyomoModel import ModelSolution, ModelSolutions
from pyomo.core.staleflag import StaleFlagManager
from pyomo.opt import (
    ProblemFormat,
    ResultsFormat,
    Solution,
    SolutionStatus,
    SolverResults,
    SolverStatus,
    TerminationCondition,
)
from pyomo.repn.plugins.nl_writer import NLWriter
from pyomo.scripting.solve_config import default_config_block

from regqn.ampl.keywords import parse_text
from regqn.ampl.solution import CODES
from regqn.pyomo.report import Report
from regqn.pyomo.solution import Loader, imports
from regqn.pyomo.solver import Solver, with_plain_tee
from regqn_backend.errors import InputError
from regqn_backend.result import Result
from regqn_backend.status import Status

Entries: TypeAlias = Iterator[tuple[str, Any, dict[str, float]]]

_logger = logging.getLogger("pyomo.solvers")

# By the hundreds of the AMPL code, as Pyomo reads the .sol file of the `regqn` command. These are
# also the conditions that GDPopt and MindtPy know.
_ENDINGS = {
    0: (SolverStatus.ok, TerminationCondition.optimal, SolutionStatus.optimal),
    2: (SolverStatus.warning, TerminationCondition.infeasible, SolutionStatus.infeasible),
    3: (SolverStatus.warning, TerminationCondition.unbounded, SolutionStatus.unbounded),
    4: (SolverStatus.warning, TerminationCondition.maxIterations, SolutionStatus.stoppedByLimit),
    5: (SolverStatus.error, TerminationCondition.internalSolverError, SolutionStatus.error),
}

# Keywords about an executable or the files written for it, which have no meaning in process.
_IGNORED = frozenset(
    (
        *("executable", "validate", "available", "use_signal_handling", "solver_io"),
        *("keepfiles", "solnfile", "io_options", *NLWriter.CONFIG),
        *("output_fixed_variable_bounds", "include_all_variable_bounds"),  # of the older writer
        "warmstart",  # every solve starts from the variables' values
    )
)


class ClassicSolver(Solver):
    """`options` holds what applies to every solve. What is passed to one solve stays there."""

    _keeps_iteration_log = False  # its results have no place for one

    def __init__(self, options: Mapping[str, Any] | None = None, **keywords: Any) -> None:
        super().__init__(**_relevant(keywords))
        self.options = Bunch()
        self.set_options(options or {})

    @classmethod
    def api_version(cls) -> SolverAPIVersion:
        return SolverAPIVersion.V1

    def available(self, exception_flag: bool = True) -> bool:
        return True

    def license_is_valid(self) -> bool:
        return True

    def warm_start_capable(self) -> bool:
        return True

    def has_capability(self, capability: str) -> bool:
        return capability in ("linear", "quadratic_objective", "quadratic_constraint")

    def default_variable_value(self) -> None:
        return None

    @property
    def type(self) -> str:
        return self.name

    def executable(self) -> str | None:
        """For scripts: the path that was set, or the command's. The solver runs in this process."""
        return self.config.executable or shutil.which("regqn", path=sysconfig.get_path("scripts"))

    def set_executable(self, name: Any | None = None, validate: bool = True) -> None:
        self.config.executable = name

    def problem_format(self) -> ProblemFormat:
        return ProblemFormat.nl

    def results_format(self) -> ResultsFormat:
        return ResultsFormat.sol

    def set_problem_format(self, format: Any) -> None:
        """No file is written, so the format has no effect."""

    def set_results_format(self, format: Any) -> None:
        """No file is read, so the format has no effect."""

    def reset(self) -> None:
        """Forgets the translation, the solution and the curvature that earlier solves left."""
        self._kept.clear()
        self._warm_start = self._solved = None

    def config_block(self, init: bool = False) -> Any:
        """The arguments of `pyomo solve`."""
        return default_config_block(self, init)[0]

    def set_options(self, options: Mapping[str, Any] | str) -> None:
        self.options.update(_as_dictionary(options))

    def solve(
        self,
        model: Any,
        *,
        options: Mapping[str, Any] | str | None = None,
        options_string: str = "",
        timelimit: float | None = None,
        logfile: Any | None = None,
        suffixes: Sequence[str] | None = None,
        select: int | None = 0,
        report_timing: bool = False,
        **keywords: Any,
    ) -> SolverResults:
        if select not in (0, -1, None):
            raise InputError(
                f"regqn finds one solution, so select must be 0 or None, not {select!r}."
            )
        if timelimit is not None:
            keywords["time_limit"] = timelimit
        config = self._settings(with_plain_tee(_relevant(keywords)))
        given = config.solver_options.value()
        for source in (self.options, options or {}, options_string):
            given |= _as_dictionary(source)
        with ExitStack() as files:
            if logfile is not None:
                config.tee = [
                    *config.tee,
                    files.enter_context(open(logfile, "w", encoding="utf-8")),
                ]
            report, result = self._run(model, config, given)
        if report_timing:
            print(report.timer)

        classic = _classic_results(self.name, model, report, result)
        failed = classic.solver.status == SolverStatus.error
        if config.load_solutions and (failed or report.loader is None):
            _logger.warning("regqn failed on model '%s'. %s", model.name, result.message)
        if report.loader is None:
            return classic
        patterns = [suffixes] if isinstance(suffixes, str) else list(suffixes or ())
        patterns += [name for name, suffix in report.suffixes if imports(suffix)]
        if not config.load_solutions:
            _attach_solution(classic, _entries(report, patterns, with_values=True), result)
            return classic
        # A model of pyomo.kernel keeps no solutions, so there is none to select later.
        keeps_solutions = isinstance(model, BlockData)
        if select is not None or not keeps_solutions:
            StaleFlagManager.mark_all_as_stale()
            report.loader.load_all(report.suffixes)
            _load_more_suffixes(report)
        if keeps_solutions:
            record = _record(_entries(report, patterns, with_values=select is None), result)
            _keep(model, classic, record, selected=select is not None)
        return classic

    def _settings(self, keywords: dict[str, Any]) -> SimpleNamespace:
        """Those of one call. Only a rare keyword is worth the time to copy the configuration."""
        usual = {name: keywords.pop(name) for name in ("tee", "load_solutions") if name in keywords}
        config = self.config(value=keywords, preserve_implicit=True) if keywords else self.config
        return SimpleNamespace(
            tee=TextIO_or_Logger(usual["tee"]) if "tee" in usual else config.tee,
            load_solutions=usual.get("load_solutions", config.load_solutions),
            time_limit=config.time_limit,
            timer=config.timer,
            solver_options=config.solver_options,
        )


def _relevant(keywords: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in keywords.items() if name not in _IGNORED}


def _as_dictionary(options: Mapping[str, Any] | str) -> dict[str, Any]:
    return dict(parse_text(options) if isinstance(options, str) else options)


def _ending(result: Result) -> tuple[Any, Any, Any]:
    return _ENDINGS[CODES[result.status] // 100]


def _classic_results(name: str, model: Any, report: Report, result: Result) -> SolverResults:
    classic = SolverResults()
    solver, problem = classic.solver.add(), classic.problem.add()
    solver.name, solver.id, solver.error_rc = name, CODES[result.status], 0
    solver.status, solver.termination_condition, _ = _ending(result)
    if result.status is Status.TIME_LIMIT:
        solver.termination_condition = TerminationCondition.maxTimeLimit
    solver.message = solver.termination_message = result.message
    solver.time = solver.wallclock_time = report.seconds
    solver.iterations = result.iterations
    # A plain attribute, as a declared one would have to be written as YAML or JSON.
    vars(solver)["conflicts"] = report.conflicts
    problem.name, problem.number_of_objectives = model.name, 1
    problem.number_of_variables = len(result.solution.x)
    problem.number_of_constraints = len(result.solution.constraint_values)
    problem.lower_bound, problem.upper_bound = -math.inf, math.inf
    if report.loader is not None and report.incumbent is not None:
        minimized = report.loader.answer.sign > 0
        problem.sense = minimize if minimized else maximize
        setattr(problem, "upper_bound" if minimized else "lower_bound", report.incumbent)
    return classic


def _is_wanted(name: str, patterns: list[str]) -> bool:
    """Pyomo reads each suffix that is asked for as a regular expression."""
    for pattern in patterns:
        with suppress(re.error):  # which then matches nothing
            if re.match(pattern, name):
                return True
    return False


def _load_more_suffixes(report: Report) -> None:
    remaining = dict(report.more_suffixes)
    for name, suffix in report.suffixes:
        if name in remaining and imports(suffix):
            suffix.clear()
            suffix.update(remaining.pop(name))


def _entries(report: Report, patterns: list[str], with_values: bool) -> Entries:
    """Each component that has something to report, with its kind and its numbers by name."""
    assert report.loader is not None
    more = {
        "Dual" if name == "dual" else name: numbers
        for name, numbers in report.more_suffixes.items()
        if _is_wanted(name, patterns)
    }
    if not more:
        return _own_entries(report.loader, patterns, with_values)
    return (
        (kind, each, own | {name: found[each] for name, found in more.items() if each in found})
        for kind, each, own in _own_entries(report.loader, [*patterns, "dual"], with_values=True)
    )


def _own_entries(loader: Loader, patterns: list[str], with_values: bool) -> Entries:
    answer = loader.answer
    wanted = {
        name: numbers.tolist()
        for name, numbers in answer.variable_suffixes().items()
        if _is_wanted(name, patterns)
    }
    if wanted or with_values:
        names = ["Value", *wanted]
        for variable, *numbers in zip(
            loader.variables, answer.x.tolist(), *wanted.values(), strict=True
        ):
            yield "variable", variable, dict(zip(names, numbers, strict=True))
    if _is_wanted("dual", patterns):
        for row, dual in zip(loader.constraints, answer.duals.tolist(), strict=True):
            yield "constraint", row, {"Dual": dual}


def _record(entries: Entries, result: Result) -> Any:
    """What `store_to` and `pyomo solve` read. They take the values from the model."""
    record = ModelSolution()
    record._metadata.update(status=_ending(result)[2], message=result.message)
    for kind, component, numbers in entries:
        record._entry[kind][id(component)] = component, numbers
    return record


def _keep(model: Any, classic: SolverResults, record: Any, selected: bool) -> None:
    if not hasattr(model, "solutions"):
        model.solutions = ModelSolutions(model)
    if classic.solver.status == SolverStatus.warning:
        model.solutions.load_from(classic)  # for its warning, which Pyomo's tools filter by text
    model.solutions.solutions, model.solutions.index = [record], 0 if selected else None


def _attach_solution(classic: SolverResults, entries: Entries, result: Result) -> None:
    """Put the answer where `model.solutions.load_from` looks for it."""
    solution, symbols = Solution(), SymbolMap()
    solution.status, solution.message = _ending(result)[2], result.message
    tables = {"variable": solution.variable, "constraint": solution.constraint}
    for kind, component, numbers in entries:
        symbol = f"{kind[0]}{len(tables[kind])}"
        symbols.addSymbol(component, symbol)
        tables[kind][symbol] = numbers
    solution.symbol_map = symbols  # for pyomo.kernel
    classic.solution.insert(solution)
    classic._smap, classic._smap_id = symbols, id(symbols)

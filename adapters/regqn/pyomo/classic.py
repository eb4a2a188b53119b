"""The solver of `pyomo.environ.SolverFactory`, which behaves as Pyomo's interface to Ipopt does.

Pyomo's stock wrapper is not used: it lets one call's options leak into the next, and refuses
keywords that such scripts pass.
"""

import logging
import math
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from typing import Any

from pyomo.common.collections import Bunch
from pyomo.common.enums import SolverAPIVersion
from pyomo.core import SymbolMap, maximize, minimize
from pyomo.core.base.block import BlockData
from pyomo.core.base.PyomoModel import ModelSolution, ModelSolutions
from pyomo.core.staleflag import StaleFlagManager
from pyomo.opt import Solution, SolutionStatus, SolverResults, SolverStatus, TerminationCondition
from pyomo.scripting.solve_config import default_config_block

from regqn.ampl.keywords import parse_text
from regqn.ampl.solution import CODES
from regqn.pyomo.solution import Loader, imports, suffixes
from regqn.pyomo.solver import Solver
from regqn_backend.result import Result
from regqn_backend.status import Status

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
        *("executable", "validate", "solver_io", "keepfiles", "solnfile", "io_options"),
        *("symbolic_solver_labels", "file_determinism", "export_nonlinear_variables"),
        *("export_defined_variables", "skip_trivial_constraints", "linear_presolve", "scale_model"),
        "warmstart",  # every solve starts from the variables' values
    )
)


class ClassicSolver(Solver):
    """`options` holds what applies to every solve. What is passed to one solve stays there."""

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
        report_timing: bool = False,
        **keywords: Any,
    ) -> SolverResults:
        if timelimit is not None:
            keywords["time_limit"] = timelimit
        config = self.config(value=_relevant(keywords), preserve_implicit=True)
        given = config.solver_options.value()
        for source in (self.options, options or {}, options_string):
            given |= _as_dictionary(source)
        with ExitStack() as files:
            if logfile is not None:
                config.tee = [
                    *config.tee,
                    files.enter_context(open(logfile, "w", encoding="utf-8")),
                ]
            results, result = self._run(model, config, given)
        if report_timing:
            print(results.timing_info.timer)

        classic, loader = _classic_results(model, results, result), results.solution_loader
        if config.load_solutions:
            _load(model, classic, loader, result)
        elif isinstance(loader, Loader):
            _attach_solution(classic, loader, result, {*_imported(model), *(suffixes or ())})
        return classic


def _relevant(keywords: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in keywords.items() if name not in _IGNORED}


def _as_dictionary(options: Mapping[str, Any] | str) -> dict[str, Any]:
    return dict(parse_text(options) if isinstance(options, str) else options)


def _imported(model: Any) -> set[str]:
    return {name for name, suffix in suffixes(model) if imports(suffix)}


def _ending(result: Result) -> tuple[Any, Any, Any]:
    return _ENDINGS[CODES[result.status] // 100]


def _classic_results(model: Any, results: Any, result: Result) -> SolverResults:
    classic = SolverResults()
    solver, problem = classic.solver, classic.problem
    solver.name, solver.id, solver.error_rc = results.solver_name, CODES[result.status], 0
    solver.status, solver.termination_condition, _ = _ending(result)
    if result.status is Status.TIME_LIMIT:
        solver.termination_condition = TerminationCondition.maxTimeLimit
    solver.message = solver.termination_message = result.message
    solver.time = solver.wallclock_time = results.timing_info.wall_time
    solver.iterations = result.iterations
    problem.name, problem.number_of_objectives = model.name, 1
    problem.number_of_variables = len(result.solution.x)
    problem.number_of_constraints = len(result.solution.constraint_values)
    problem.lower_bound, problem.upper_bound = -math.inf, math.inf
    if results.incumbent_objective is not None:
        minimized = results.solution_loader.answer.sign > 0
        problem.sense = minimize if minimized else maximize
        setattr(problem, "upper_bound" if minimized else "lower_bound", results.incumbent_objective)
    return classic


def _load(model: Any, classic: SolverResults, loader: Any, result: Result) -> None:
    """Do what `model.solutions.load_from` does, without a dictionary for every variable."""
    failed = classic.solver.status == SolverStatus.error
    if failed:
        _logger.warning("regqn failed on model '%s'. %s", model.name, result.message)
    if not isinstance(loader, Loader):
        return
    StaleFlagManager.mark_all_as_stale()
    loader.load_solution()
    if not isinstance(model, BlockData):  # a model of pyomo.kernel keeps no solutions
        return
    if not hasattr(model, "solutions"):
        model.solutions = ModelSolutions(model)
    if not failed:
        model.solutions.load_from(classic)  # for its warning, which Pyomo's tools filter by text
    # `store_to` and `pyomo solve` want a record, and take the values from the model.
    record = ModelSolution()
    record._metadata.update(status=_ending(result)[2], message=result.message)
    for name, suffix in suffixes(model):
        if name == "dual" and imports(suffix):
            record._entry["constraint"].update(
                (id(row), (row, {"Dual": dual})) for row, dual in suffix.items()
            )
    model.solutions.solutions, model.solutions.index = [record], 0


def _attach_solution(
    classic: SolverResults, loader: Loader, result: Result, wanted: set[str]
) -> None:
    """Put the answer where `model.solutions.load_from` looks for it."""
    solution, symbols = Solution(), SymbolMap()
    solution.status, solution.message = _ending(result)[2], result.message
    columns = {"Value": loader.answer.x} | {
        name: numbers
        for name, numbers in loader.answer.variable_suffixes().items()
        if name in wanted
    }
    tables = [("v", solution.variable, loader.variables, columns)]
    if "dual" in wanted:
        tables.append(("c", solution.constraint, loader.constraints, {"Dual": loader.answer.duals}))
    for prefix, table, components, columns in tables:
        for index, component in enumerate(components):
            symbols.addSymbol(component, f"{prefix}{index}")
            table[f"{prefix}{index}"] = {
                name: float(numbers[index]) for name, numbers in columns.items()
            }
    solution.symbol_map = symbols  # for pyomo.kernel
    classic.solution.insert(solution)
    classic._smap, classic._smap_id = symbols, id(symbols)

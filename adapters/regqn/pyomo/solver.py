"""The solver of `pyomo.contrib.solver`'s factory."""

import gc
import io
import math
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from datetime import datetime, timezone
from typing import Any, TextIO

import numpy as np
from pyomo.common.timing import HierarchicalTimer
from pyomo.contrib.solver.common.base import Availability, SolverBase
from pyomo.contrib.solver.common.config import SolverConfig
from pyomo.contrib.solver.common.results import Results, SolutionStatus, TerminationCondition
from pyomo.contrib.solver.common.solution_loader import NoSolutionSolutionLoader
from pyomo.contrib.solver.common.util import (
    NoFeasibleSolutionError,
    NoOptimalSolutionError,
    NoSolutionError,
)
from pyomo.core.staleflag import StaleFlagManager

from regqn.ampl.keywords import DEFAULT_OPTIONS
from regqn.pyomo.components import active_components
from regqn.pyomo.exported import Exported
from regqn.pyomo.solution import Loader, suffixes
from regqn.pyomo.translation import Translation
from regqn.version import __version__
from regqn_backend.methods.settings import resolve_options
from regqn_backend.options.declarations import Options
from regqn_backend.problem import Problem
from regqn_backend.result import Result
from regqn_backend.solve import solve
from regqn_backend.status import Status
from regqn_backend.warm_start import WarmStart

_CONDITIONS = {
    Status.SOLVED: TerminationCondition.convergenceCriteriaSatisfied,
    Status.ITERATION_LIMIT: TerminationCondition.iterationLimit,
    Status.EVALUATION_LIMIT: TerminationCondition.iterationLimit,
    Status.MEMORY_LIMIT: TerminationCondition.iterationLimit,
    Status.TIME_LIMIT: TerminationCondition.maxTimeLimit,
    Status.STALLED: TerminationCondition.minStepLength,
    Status.INFEASIBLE: TerminationCondition.locallyInfeasible,
    Status.UNBOUNDED: TerminationCondition.unbounded,
    Status.NOT_FINITE: TerminationCondition.error,
    Status.WRONG_GRADIENT: TerminationCondition.error,
    Status.STOPPED: TerminationCondition.interrupted,
}


class Solver(SolverBase):
    """Solves a model in this process, and keeps its translation for the next solve."""

    name = "regqn"
    CONFIG = SolverConfig()

    def __init__(self, **keywords: Any) -> None:
        super().__init__(**keywords)
        self._kept: dict[str, Translation] = {}
        self._warm_start: WarmStart | None = None

    def __getstate__(self) -> dict[str, Any]:
        self.config.value()  # Pyomo cannot pickle a configuration that was never read
        return self.__dict__ | {"_kept": {}}

    def available(self) -> Availability:
        return Availability.FullLicense

    def version(self) -> tuple[int, ...]:
        return tuple(int(part) for part in __version__.split(".")[:3])

    def solve(self, model: Any, **keywords: Any) -> Results:
        config = self.config(value=keywords, preserve_implicit=True)
        results, result = self._run(model, config, config.solver_options.value())
        if config.raise_exception_on_nonoptimal_result and not result.success:
            raise NoOptimalSolutionError(
                f"{result.message} To get the result all the same, pass"
                " raise_exception_on_nonoptimal_result=False."
            )
        StaleFlagManager.mark_all_as_stale()
        if config.load_solutions:
            if results.solution_status is SolutionStatus.noSolution:
                raise NoSolutionError(result.message)
            if results.termination_condition is TerminationCondition.provenInfeasible:
                raise NoFeasibleSolutionError(result.message)
            results.solution_loader.load_solution()
        return results

    def _run(self, model: Any, config: Any, given: Mapping[str, Any]) -> tuple[Results, Result]:
        """Solve, and change nothing in the model."""
        started, clock = datetime.now(timezone.utc), time.perf_counter()
        given = {name: value for name, value in given.items() if value is not None}
        limit = {} if config.time_limit is None else {"time_limit": config.time_limit}
        options = resolve_options(DEFAULT_OPTIONS | given | limit)
        timer, log = config.timer or HierarchicalTimer(), _Log(config.tee)

        with _timed(timer, "translate"), _collector_paused():
            components = active_components(model)
            # Taken out while in use, so that threads which share this solver share nothing else.
            translation = self._kept.pop("translation", None)
            if translation is None or not translation.matches(*components):
                translation = Translation(*components)
            exported = Exported(suffix for _, suffix in suffixes(model))
            problem = translation.model.problem(translation.data(exported))
        with _timed(timer, "solve"):
            pairs = self._warm_start if options.warm_start else None
            if pairs is not None and pairs.size != len(problem.start):
                pairs = None
            result = solve(problem, options, stream=log, warm_start=pairs)
        self._kept["translation"] = translation
        self._warm_start = result.warm_start if options.warm_start else None

        results = _results(model, translation, result)
        if result.status is Status.INFEASIBLE and _violates_a_constant_row(problem, options):
            results.termination_condition = TerminationCondition.provenInfeasible
        results.solver_name, results.solver_version = self.name, self.version()
        results.solver_config, results.solver_log = config, log.getvalue()
        results.timing_info.start_timestamp = started
        results.timing_info.wall_time = time.perf_counter() - clock
        results.timing_info.timer = timer
        return results, result


@contextmanager
def _timed(timer: HierarchicalTimer, name: str) -> Iterator[None]:
    timer.start(name)
    try:
        yield
    finally:
        timer.stop(name)


@contextmanager
def _collector_paused() -> Iterator[None]:
    """A full collection walks the whole model, and translation leaves it nothing to find."""
    # Pyomo's PauseGC raises if two threads leave it out of order.
    if not gc.isenabled():
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.enable()


def _results(model: Any, translation: Translation, result: Result) -> Results:
    results, answer = Results(), translation.model.answer(result.solution)
    results.termination_condition = _CONDITIONS[result.status]
    results.solution_status = _solution_status(result)
    if results.solution_status is SolutionStatus.noSolution:
        results.solution_loader = NoSolutionSolutionLoader(model, result.message)
    else:
        variables, constraints = translation.variables, translation.constraints
        results.solution_loader = Loader(model, variables, constraints, answer)
    if translation.objective is not None and result.feasible and math.isfinite(answer.objective):
        results.incumbent_objective = answer.objective
    results.extra_info.message = result.message
    results.extra_info.iteration_count = result.iterations
    results.extra_info.evaluation_count = result.counts.objective
    return results


def _violates_a_constant_row(problem: Problem, options: Options) -> bool:
    rows = problem.constraints
    if rows is None or (simple := rows.simple) is None:
        return False
    offsets, lower, upper = simple.offsets, rows.lower[simple.rows], rows.upper[simple.rows]
    violated = np.maximum(lower - offsets, offsets - upper) > options.constr_viol_tol
    return bool(np.any(violated & (simple.slopes == 0)))


def _solution_status(result: Result) -> SolutionStatus:
    if result.success:
        return SolutionStatus.optimal
    if math.isfinite(result.solution.objective + result.solution.violation):
        return SolutionStatus.feasible if result.feasible else SolutionStatus.infeasible
    # A limit can end the run before the start is evaluated, and the start is still an answer.
    failed = result.status is Status.NOT_FINITE
    return SolutionStatus.noSolution if failed else SolutionStatus.unknown


class _Log(io.StringIO):
    """Keeps the log, and copies it to other streams as it is written."""

    def __init__(self, copies: Sequence[TextIO]) -> None:
        super().__init__()
        self._copies = copies

    def write(self, text: str) -> int:
        for copy in self._copies:
            copy.write(text)
            copy.flush()
        return super().write(text)

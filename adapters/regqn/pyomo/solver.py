"""The solver of `pyomo.contrib.solver`'s factory."""

import gc
import io
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from datetime import datetime, timezone
from functools import partial
from logging import Logger
from typing import TYPE_CHECKING, Any, TextIO

from pyomo.common.config import ConfigValue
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
from pyomo.repn.plugins.nl_writer import NLWriter

from regqn.ampl.keywords import DEFAULT_OPTIONS
from regqn.expressions.data import Data
from regqn.pyomo.components import active_components
from regqn.pyomo.conflicts import with_components
from regqn.pyomo.exported import Exported
from regqn.pyomo.extra_info import IterationLog, Observer, add_ipopts_keys
from regqn.pyomo.report import Report, Solved, incumbent, infeasible_as_given, was_evaluated
from regqn.pyomo.solution import Loader, suffixes
from regqn.pyomo.translation import Translation
from regqn.version import __version__
from regqn_backend.errors import InputError
from regqn_backend.methods.settings import resolve_options
from regqn_backend.result import Result
from regqn_backend.solve import solve
from regqn_backend.status import Status
from regqn_backend.warm_start import WarmStart

if TYPE_CHECKING:
    from regqn.pyomo.sensitivity import Sensitivity

_CONDITIONS = {
    Status.SOLVED: TerminationCondition.convergenceCriteriaSatisfied,
    Status.ACCEPTABLE: TerminationCondition.convergenceCriteriaSatisfied,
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
    _keeps_iteration_log = True
    _observer: Observer | None = None

    def __init__(self, **keywords: Any) -> None:
        super().__init__(name=keywords.pop("name", self.name))
        # Scripts for Ipopt set these, to no effect. They stay out of CONFIG, where Pyomo's tools
        # would read them as a promise that the model is presolved.
        for name, entry in (("writer_config", NLWriter.CONFIG()), ("executable", ConfigValue())):
            if name not in self.config:
                self.config.declare(name, entry)
        for name, setting in with_plain_tee(keywords).items():
            self.config[name] = setting
        self._kept: dict[str, Translation] = {}
        self._warm_start: WarmStart | None = None
        self._solved: Solved | None = None

    def __getstate__(self) -> dict[str, Any]:
        self.config.value()  # Pyomo cannot pickle a configuration that was never read
        return self.__dict__ | {"_kept": {}, "_solved": None}

    def available(self) -> Availability:
        return Availability.FullLicense

    def version(self) -> tuple[int, ...]:
        return tuple(int(part) for part in __version__.split(".")[:3])

    def solve(self, model: Any, **keywords: Any) -> Results:
        started = datetime.now(timezone.utc)
        config = self.config(value=with_plain_tee(keywords), preserve_implicit=True)
        report, result = self._run(model, config, config.solver_options.value())
        if config.raise_exception_on_nonoptimal_result and not result.success:
            error = NoOptimalSolutionError(
                f"{result.message} To get the result all the same, pass"
                " raise_exception_on_nonoptimal_result=False."
            )
            raise _carrying(report, error)
        results = _results(model, report, result)
        results.solver_name, results.solver_version = self.name, self.version()
        results.solver_config, results.timing_info.start_timestamp = config, started
        StaleFlagManager.mark_all_as_stale()
        if config.load_solutions:
            if results.termination_condition is TerminationCondition.provenInfeasible:
                raise _carrying(report, NoFeasibleSolutionError(result.message))
            if report.loader is None:
                raise NoSolutionError(result.message)
            report.loader.load_all(report.suffixes)
        return results

    def sensitivity(self) -> "Sensitivity":
        """Derivatives, estimates and covariances at the solution that this solver found last."""
        from regqn.pyomo.sensitivity import Sensitivity  # its imports outlast a small solve

        # A solver that an earlier release pickled lacks the attribute.
        if (solved := getattr(self, "_solved", None)) is None:
            raise InputError("Sensitivities need a solution: this solver's last solve found none.")
        return Sensitivity(solved)

    def _run(self, model: Any, config: Any, given: Mapping[str, Any]) -> tuple[Report, Result]:
        """Solve, and change nothing in the model. `config` gives tee, time_limit and timer."""
        clock, self._solved = time.perf_counter(), None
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
            declared = list(suffixes(model))
            data = self._data(translation, declared)
            conflicts = translation.fixed_outside_bounds(options.constr_viol_tol)
            problem = None if conflicts else translation.model.problem(data)
        with _timed(timer, "solve"):
            pairs = self._warm_start if options.warm_start else None
            if pairs is not None and pairs.size != len(data.start):
                pairs = None
            iterations = IterationLog(-1 if problem and problem.negated else 1, self._observer)
            callback = iterations if self._keeps_iteration_log or self._observer else None
            if problem is None:
                result = infeasible_as_given(data, conflicts)
                log.write(f"{result.message}\n" if options.print_level else "")
            else:
                run = partial(
                    solve, options=options, callback=callback, stream=log, warm_start=pairs
                )
                result = translation.model.solve(problem, data, run)
                conflicts = with_components(
                    result.conflicts, translation.variables, translation.constraints
                )
        self._kept["translation"] = translation
        self._warm_start = result.warm_start if options.warm_start else None

        answer = translation.model.answer(result.solution)
        loader = Loader(model, translation.variables, translation.constraints, answer)
        # A limit can end the run before the start is evaluated, and the start is still an answer.
        failed = result.status is Status.NOT_FINITE and not was_evaluated(result)
        solved = Solved(translation, data, result.solution, options) if result.success else None
        self._solved = solved
        return Report(
            solved=solved,
            loader=None if failed or problem is None else loader,
            incumbent=None if translation.objective is None else incumbent(result, answer),
            problem=problem,
            tolerance=options.constr_viol_tol,
            suffixes=declared,
            conflicts=conflicts,
            log=log.getvalue(),
            iteration_log=iterations.records,
            timer=timer,
            seconds=time.perf_counter() - clock,
        ), result

    def _data(self, translation: Translation, declared: list[tuple[str, Any]]) -> Data:
        return translation.data(Exported(suffix for _, suffix in declared))


def with_plain_tee(keywords: dict[str, Any]) -> dict[str, Any]:
    """`tee` may be any truth value, but Pyomo's configuration takes only a bool or streams."""
    tee = keywords.get("tee", False)
    parts = tee if isinstance(tee, list | tuple) else [tee]
    if all(
        type(part) is bool or hasattr(part, "write") or isinstance(part, Logger) for part in parts
    ):
        return keywords
    return keywords | {"tee": bool(tee)}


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


def _carrying(report: Report, error: Any) -> Exception:
    """An infeasible model raises by default, so the exception has the conflicts too."""
    error.conflicts = report.conflicts
    return error


def _results(model: Any, report: Report, result: Result) -> Results:
    results = Results()
    results.termination_condition = _CONDITIONS[result.status]
    if result.status is Status.INFEASIBLE and report.is_proven_infeasible:
        results.termination_condition = TerminationCondition.provenInfeasible
    results.solution_status = _solution_status(report, result)
    results.solution_loader = report.loader or NoSolutionSolutionLoader(model, result.message)
    results.incumbent_objective, results.solver_log = report.incumbent, report.log
    results.timing_info.wall_time, results.timing_info.timer = report.seconds, report.timer
    results.extra_info.message = result.message
    results.extra_info.conflicts = report.conflicts
    results.extra_info.iteration_count = result.iterations
    results.extra_info.evaluation_count = result.counts.objective
    add_ipopts_keys(results.extra_info, report, result)
    return results


def _solution_status(report: Report, result: Result) -> SolutionStatus:
    if result.success:
        return SolutionStatus.optimal
    if was_evaluated(result):
        return SolutionStatus.feasible if result.feasible else SolutionStatus.infeasible
    return SolutionStatus.noSolution if report.loader is None else SolutionStatus.unknown


class _Log(io.StringIO):
    """Keeps the log, and copies it to other streams as it is written."""

    def __init__(self, copies: Sequence[TextIO]) -> None:
        super().__init__()
        self._copies = copies

    def write(self, text: str) -> int:
        for copy in self._copies:
            try:
                copy.write(text)
            except UnicodeEncodeError:  # a name in a script that the terminal lacks
                copy.write(text.encode("ascii", "backslashreplace").decode())
            copy.flush()
        return super().write(text)

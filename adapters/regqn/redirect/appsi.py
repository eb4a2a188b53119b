"""`appsi_ipopt`, and the class `Ipopt` of `pyomo.contrib.appsi`."""

import math
import sys
from typing import Any

from pyomo.common.collections import ComponentMap
from pyomo.common.tee import LogStream
from pyomo.contrib.appsi.base import PersistentSolutionLoader, Results, TerminationCondition
from pyomo.contrib.appsi.solvers import Ipopt
from pyomo.core.staleflag import StaleFlagManager

from regqn.redirect.stand_in import StandIn
from regqn_backend.errors import InputError

# By the names of the new interface's conditions. APPSI knows no others of Ipopt's endings.
_CONDITIONS = {
    "convergenceCriteriaSatisfied": TerminationCondition.optimal,
    "locallyInfeasible": TerminationCondition.infeasible,
    "provenInfeasible": TerminationCondition.infeasible,
    "unbounded": TerminationCondition.unbounded,
    "iterationLimit": TerminationCondition.maxIterations,
    "maxTimeLimit": TerminationCondition.maxTimeLimit,
}


class AppsiIpopt(Ipopt):
    """Finds what has changed by itself at each solve, so it need not be told."""

    def __init__(self, only_child_vars: bool = False) -> None:
        super().__init__(only_child_vars=only_child_vars)
        self._solver = StandIn()
        self._removed = ComponentMap()
        self._last_results_object: Results | None = None

    def available(self) -> Any:
        return self.Availability.FullLicense

    def version(self) -> tuple[int, ...]:
        return self._solver.version()

    def has_linear_solver(self, linear_solver: str) -> bool:
        return self._solver.has_linear_solver(linear_solver)

    def _needs_no_notice(self, *arguments: Any, **keywords: Any) -> None:
        pass

    set_instance = set_objective = update_variables = update_params = _needs_no_notice
    add_variables = add_params = remove_variables = remove_params = _needs_no_notice

    def add_constraints(self, cons: list[Any]) -> None:
        for each in cons:
            self._removed.pop(each, None)

    def remove_constraints(self, cons: list[Any]) -> None:
        self._removed.update((each, None) for each in cons)

    def add_block(self, block: Any) -> None:
        self.add_constraints([block])

    def remove_block(self, block: Any) -> None:
        self.remove_constraints([block])

    def solve(self, model: Any, timer: Any = None) -> Results:
        self._refuse_removed(model)
        if self._last_results_object is not None:
            self._last_results_object.solution_loader.invalidate()
        config = self.config
        log = LogStream(level=config.log_level, logger=config.solver_output_logger)
        found = self._solver.solve(
            model,
            tee=[log, sys.stdout] if config.stream_solver else [log],
            timer=timer,
            time_limit=config.time_limit,
            solver_options=dict(self.ipopt_options),
            load_solutions=False,
            raise_exception_on_nonoptimal_result=False,
        )
        results = self._last_results_object = Results()
        results.solution_loader = PersistentSolutionLoader(solver=self)
        condition = _CONDITIONS.get(found.termination_condition.name, TerminationCondition.unknown)
        results.termination_condition = condition
        if condition is not TerminationCondition.optimal:
            if config.load_solution:
                raise RuntimeError(
                    "A feasible solution was not found, so no solution can be loaded."
                    f" {found.extra_info.message} To get the result all the same, set"
                    " config.load_solution=False, or pass load_solutions=False."
                )
            return results
        loader = found.solution_loader
        self._primal_sol, self._dual_sol = loader.get_vars(), loader.get_duals()
        self._reduced_costs = loader.get_reduced_costs()
        results.best_feasible_objective = found.incumbent_objective
        if found.incumbent_objective is not None:
            results.best_objective_bound = -loader.answer.sign * math.inf
        if config.load_solution:
            StaleFlagManager.mark_all_as_stale()
            loader.load_vars()
        return results

    def _refuse_removed(self, model: Any) -> None:
        """APPSI would leave these out, unless it looks for changes and so adds them again."""
        if not self.update_config.check_for_new_or_removed_constraints:
            for each in self._removed:
                if each.active and each.model() is model.model():
                    raise InputError(
                        f"regqn solves the model as it stands. Deactivate '{each.name}' as well as"
                        " removing it from the solver."
                    )
        self._removed.clear()

"""`cyipopt`: Pyomo's `PyomoCyIpoptSolver`, without cyipopt and without PyNumero's ASL library."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from pyomo.contrib.pynumero.algorithms.solvers.cyipopt_solver import PyomoCyIpoptSolver
from pyomo.opt import SolverResults, TerminationCondition

from regqn.pyomo.report import Report
from regqn.redirect.stand_in import ClassicStandIn, by_component, ipopts_multipliers
from regqn_backend.errors import InputError
from regqn_backend.result import Result
from regqn_backend.status import Status

# Ipopt's return codes, and the conditions that Pyomo gives them under this solver's name
_ENDINGS = {
    Status.SOLVED: (0, TerminationCondition.optimal),
    Status.ACCEPTABLE: (1, TerminationCondition.feasible),
    Status.INFEASIBLE: (2, TerminationCondition.infeasible),
    Status.STALLED: (3, TerminationCondition.minStepLength),
    Status.UNBOUNDED: (4, TerminationCondition.unbounded),
    Status.STOPPED: (5, TerminationCondition.userInterrupt),
    Status.ITERATION_LIMIT: (-1, TerminationCondition.maxIterations),
    Status.EVALUATION_LIMIT: (-1, TerminationCondition.maxIterations),
    Status.WRONG_GRADIENT: (-3, TerminationCondition.solverFailure),
    Status.TIME_LIMIT: (-4, TerminationCondition.maxTimeLimit),
    Status.NOT_FINITE: (-13, TerminationCondition.internalSolverError),
    Status.MEMORY_LIMIT: (-102, TerminationCondition.resourceInterrupt),
}


class CyIpopt(PyomoCyIpoptSolver):
    def __init__(self, **keywords: Any) -> None:
        super().__init__(**keywords)
        self._solver = _WithIpoptsSigns()

    def available(self, exception_flag: bool = False) -> bool:
        return True

    def version(self) -> tuple[int, ...]:
        return self._solver.version()

    def solve(self, model: Any, **keywords: Any) -> SolverResults:
        config = self.config(keywords, preserve_implicit=True)
        if config.return_nlp:
            raise InputError(
                "regqn builds no PyNumero NLP to return. Solve without return_nlp, and make"
                " PyomoNLP(model) afterwards."
            )
        # The suffix `dual` has the other sign here, so it is no first guess.
        options = config.options.value() | {"warm_start_init_point": False}
        self._solver.call_back(config.intermediate_callback)
        results = self._solver.solve(
            model, options=options, tee=config.tee, load_solutions=config.load_solutions
        )
        solver = results.solver
        solver.return_code, solver.termination_condition = _ENDINGS[self._solver.status]
        solver.status = TerminationCondition.to_solver_status(solver.termination_condition)
        return results


class _WithIpoptsSigns(ClassicStandIn):
    """cyipopt returns Ipopt's own multipliers, and MindtPy counts on that."""

    def call_back(self, callback: Callable[..., Any] | None) -> None:
        self._observer = None if callback is None else partial(_intermediate, callback)

    def _run(self, model: Any, config: Any, given: Mapping[str, Any]) -> tuple[Report, Result]:
        report, result = super()._run(model, config, given)
        self.status = result.status
        if (loader := report.loader) is None:
            return report, result
        multipliers, at_lower, at_upper = ipopts_multipliers(loader.answer)
        suffixes = {
            "dual": by_component(loader.constraints, multipliers),
            "ipopt_zL_out": by_component(loader.variables, at_lower),
            "ipopt_zU_out": by_component(loader.variables, at_upper),
        }
        return replace(report, more_suffixes=suffixes), result


def _intermediate(callback: Callable[..., Any], entries: dict[str, Any]) -> bool:
    """Whether to stop. There is no NLP to pass first, nor the problem that Pyomo 6.8 added."""
    mu, regularization = (
        0.0 if entries[key] is None else 10 ** entries[key] for key in ("lg_mu", "lg_rg")
    )
    arguments = [
        int(entries["restoration"]),
        *(entries[key] for key in ("iter", "objective", "inf_pr", "inf_du")),
        *(mu, entries["d_norm"], regularization),
        *(entries[key] for key in ("alpha_du", "alpha_pr", "ls")),
    ]
    has_problem = len(inspect.signature(callback).parameters) != 1 + len(arguments)
    goes_on = callback(*[None] * (1 + has_problem), *arguments)
    return goes_on is not None and not goes_on

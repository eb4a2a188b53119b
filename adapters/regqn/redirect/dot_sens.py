"""`dot_sens`: moves the model's variables along the derivatives that `k_aug` wrote."""

import time
from pathlib import Path
from typing import Any

import numpy as np
from pyomo.opt import SolverResults, SolverStatus, TerminationCondition

from regqn.pyomo.classic import ClassicSolver
from regqn.pyomo.sensitivity import listed, warn
from regqn.pyomo.solution import suffixes
from regqn.redirect.k_aug import SENSITIVITY_FILE, KAug, file_order
from regqn.redirect.stand_in import exported, marked
from regqn_backend.errors import InputError
from regqn_backend.problem import Matrix


class DotSens(ClassicSolver):
    def solve(self, model: Any, **keywords: Any) -> SolverResults:
        started, given = time.perf_counter(), keywords.get("options") or {}
        if "dsdp_mode" not in self.options and "dsdp_mode" not in given:
            raise InputError("In place of dot_sens, regqn needs the option dsdp_mode.")
        if not keywords.get("load_solutions", True):
            raise InputError("In place of dot_sens, regqn always loads its estimate.")
        (variables, rows), declared = file_order(model), list(suffixes(model))
        constraints = marked(declared, KAug.parameter_suffix, rows)
        given_steps = exported(declared, "DeltaP")  # each is the old value less the new one
        if not any(each in given_steps for each in constraints):
            raise InputError("dot_sens needs the suffixes dcdp and DeltaP on the same constraints.")
        steps = np.array([given_steps.get(each, 0.0) for each in constraints])
        slopes = _read(len(constraints), len(variables) + len(rows))[:, : len(variables)]
        old = np.array([each.value or 0.0 for each in variables])
        new = old + steps @ slopes
        np.savetxt("delta_p.out", steps)
        np.savetxt("dot_out.out", np.column_stack([old, new, old - new]))
        np.savetxt("timings_dot_driver_dsdp.txt", [time.perf_counter() - started])
        estimate = list(zip(variables, new.tolist(), strict=True))
        if outside := [each for each, number in estimate if _is_outside(each, number)]:
            warn(f"The estimate crosses a bound of {listed(outside)}, and is not valid there.")
        for variable, number in estimate:
            variable.set_value(number, skip_validation=True)
        results = SolverResults()
        results.solver.name, results.solver.status = self.name, SolverStatus.ok
        results.solver.termination_condition = TerminationCondition.optimal
        return results


def _read(parameters: int, size: int) -> Matrix:
    try:
        numbers = np.array(Path(SENSITIVITY_FILE).read_text("utf-8-sig").split(), dtype=float)
        if np.isfinite(numbers).all():
            return numbers.reshape(parameters, size)
    except (OSError, ValueError):
        pass
    raise InputError(
        f"dot_sens needs the file {SENSITIVITY_FILE} that k_aug writes for this model, with"
        f" {parameters * size} numbers. Run k_aug with dsdp_mode first, in the same folder."
    )


def _is_outside(variable: Any, number: float) -> bool:
    lower, upper = variable.bounds
    return (lower is not None and number < lower) or (upper is not None and number > upper)

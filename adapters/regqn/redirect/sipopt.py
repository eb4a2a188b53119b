"""`ipopt_sens`: a solve, then sIPOPT's estimate of the solution at other values of parameters."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from regqn.expressions.data import Answer
from regqn.pyomo.report import Report, Solved
from regqn.pyomo.sensitivity import Linearization, listed
from regqn.redirect.stand_in import (
    ParametricStandIn,
    by_component,
    exported,
    ipopts_multipliers,
    marked,
    places,
)
from regqn_backend.errors import InputError
from regqn_backend.options.declarations import DECLARATIONS
from regqn_backend.options.ipopt import gathered
from regqn_backend.problem import Vector
from regqn_backend.result import Result
from regqn_backend.solve import solve

# sIPOPT's options, each with its default and the option of ours that is read the same way
_OPTIONS = {
    "run_sens": (False, "file_append"),
    "sens_boundcheck": (False, "file_append"),
    "compute_red_hessian": (False, "file_append"),
    "n_sens_steps": (1, "max_iter"),
}
_WITHOUT_EFFECT = (
    *("sens_bound_eps", "sens_max_pdpert", "sens_kkt_residuals", "sens_allow_inexact_backsolve"),
    *("rh_eigendecomp", "compute_dsdp"),
)


class Sipopt(ParametricStandIn):
    parameter_suffix = "sens_init_constr"

    def _run(self, model: Any, config: Any, given: Mapping[str, Any]) -> tuple[Report, Result]:
        given = gathered(given, default_file="ipopt.opt")
        own = {
            name: replace(DECLARATIONS[like], name=name).convert(given.pop(name, default))
            for name, (default, like) in _OPTIONS.items()
        }
        ipopts = {name: value for name, value in given.items() if name not in _WITHOUT_EFFECT}
        report, result = super()._run(model, config, ipopts | {"option_file_name": ""})
        if report.solved is None or not (own["run_sens"] or own["compute_red_hessian"]):
            return report, result
        system = Linearization(report.solved)
        found: dict[str, Any] = {}
        for step in range(1, own["n_sens_steps"] + 1) if own["run_sens"] else ():
            shifts, cause = _shifts(report, system, step)
            change = system.change(system.kkt.shift(shifts), cause)
            if own["sens_boundcheck"] and system.kkt.crossed(change).any():
                answer = _solved_again(report.solved, shifts, cause)
            else:
                system.crossed(change)
                answer = system.estimate(change)
            found |= _suffixes(report.solved, answer, f"sens_sol_state_{step}")
        if own["compute_red_hessian"]:
            text = _inverse_reduced_hessian(report, system)
            for stream in config.tee:
                stream.write(text)
        return replace(report, more_suffixes=found), result


def _shifts(report: Report, system: Linearization, step: int) -> tuple[Vector, str]:
    """Of the constraints that set the parameters, which then take their new values."""
    assert report.solved is not None
    translation, declared = report.solved.translation, report.suffixes
    parameters = marked(declared, f"sens_state_{step}", translation.variables)
    constraints = marked(declared, Sipopt.parameter_suffix, translation.constraints)
    if not parameters or len(parameters) != len(constraints):
        raise InputError(
            f"run_sens needs the suffix sens_state_{step} on each parameter, a variable that is not"
            " fixed, and sens_init_constr on the constraint that sets it. They are on"
            f" {len(parameters)} variables and {len(constraints)} active constraints."
        )
    values, moves = exported(declared, f"sens_state_value_{step}"), np.zeros(system.answer.x.size)
    for each in parameters:
        if each not in values:
            raise InputError(f"The suffix sens_state_value_{step} has no value for '{each.name}'.")
        column = system.columns[id(each)]
        moves[column] = values[each] - system.answer.x[column]
    row_of, shifts = places(translation.constraints), np.zeros(system.kkt.constraints)
    rows = [row_of[id(each)] for each in constraints]
    shifts[rows] = system.kkt.rows[rows] @ moves
    return shifts, listed(parameters)


def _solved_again(solved: Solved, shifts: Vector, cause: str) -> Answer:
    """The exact solution, where sIPOPT would correct its estimate for the bounds."""
    model, data = solved.translation.model, solved.data
    answer = model.answer(solved.solution).of_first(data.start.size, data.constraint_lower.size)
    shifts = shifts[: answer.duals.size]
    data = replace(
        data,
        start=answer.x,
        duals=answer.duals,
        integers=(),  # the first solve has warned of them
        branch=[],
        constraint_lower=data.constraint_lower + shifts,
        constraint_upper=data.constraint_upper + shifts,
    )
    run = partial(solve, options=replace(solved.options, print_level=0, output_file=""))
    result = model.solve(model.problem(data), data, run)
    if not result.success:
        raise InputError(f"There is no estimate at the new values of {cause}. {result.message}")
    return model.answer(result.solution)


def _suffixes(solved: Solved, answer: Answer, name: str) -> dict[str, Any]:
    variables, constraints = solved.translation.variables, solved.translation.constraints
    multipliers, at_lower, at_upper = ipopts_multipliers(answer)
    state = by_component(variables, answer.x)
    state.update(by_component(constraints, multipliers))
    return {
        name: state,
        f"{name}_z_L": by_component(variables, at_lower),
        f"{name}_z_U": by_component(variables, at_upper),
    }


def _inverse_reduced_hessian(report: Report, system: Linearization) -> str:
    """As sIPOPT prints it, which calls the inverse by the name of the matrix."""
    assert report.solved is not None
    variables = marked(report.suffixes, "red_hessian", report.solved.translation.variables)
    if not variables:
        raise InputError("compute_red_hessian needs the suffix red_hessian on some free variable.")
    inverse = system.answer.sign * system.inverse_reduced_hessian(variables)[0]
    lines = [
        f'DenseSymMatrix "RedHessian unscaled" of dimension {len(variables)}'
        " (only lower triangular part printed):"
    ]
    lines += [
        f"RedHessian unscaled[{row:5d},{column:5d}]={inverse[row, column]:23.16e}"
        for column, row in zip(*np.triu_indices(len(variables)), strict=True)
    ]
    return "\n".join(["", *lines, ""])

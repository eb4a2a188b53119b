"""The option `obj_scaling_factor`: the run minimizes c f, and the user hears only of f."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from regqn_backend.options.declarations import Options
from regqn_backend.problem import Objective, Problem, SecondOrder
from regqn_backend.result import Callback, Progress, Solution


def scale_objective(problem: Problem, options: Options) -> tuple[Problem, Options]:
    """As in Ipopt, `tol` then applies to c f, and the absolute tolerances still to f."""
    factor = options.obj_scaling_factor
    rows, scaling = problem.constraints, problem.scaling
    if rows is not None and rows.multipliers is not None:
        rows = replace(rows, multipliers=factor * rows.multipliers)
    problem = replace(
        problem,
        objective=_scaled_objective(problem.objective, factor),
        constraints=rows,
        second_order=problem.second_order and _scaled_second_order(problem.second_order, factor),
        scaling=scaling and replace(scaling, objective=scaling.objective / abs(factor)),
    )
    options = replace(
        options,
        dual_inf_tol=abs(factor) * options.dual_inf_tol,
        compl_inf_tol=abs(factor) * options.compl_inf_tol,
        acceptable_dual_inf_tol=abs(factor) * options.acceptable_dual_inf_tol,
        acceptable_compl_inf_tol=abs(factor) * options.acceptable_compl_inf_tol,
    )
    return problem, options


def unscaled(solution: Solution, factor: float) -> Solution:
    """The values and multipliers for f. Its optimality stays that which `tol` was applied to."""
    if factor == 1:
        return solution
    residual = solution.lagrangian_gradient
    return replace(
        solution,
        lagrangian_gradient=None if residual is None else residual / factor,
        objective=solution.objective / factor,
        gradient=solution.gradient / factor,
        bound_multipliers=solution.bound_multipliers / factor,
        constraint_multipliers=solution.constraint_multipliers / factor,
    )


def unscaling(callback: Callback, factor: float) -> Callback:
    def report(progress: Progress) -> bool | None:
        return callback(
            replace(
                progress,
                objective=progress.objective / factor,
                solution=lambda: unscaled(progress.solution(), factor),
            )
        )

    return report


def _scaled_objective(objective: Objective, factor: float) -> Objective:
    # What is malformed passes unchanged, for the evaluator to explain.
    def times(output: Any) -> Any:
        try:
            with np.errstate(over="ignore"):
                return np.multiply(output, factor)
        except (TypeError, ValueError):
            return output

    def both_times(output: Any) -> Any:
        try:
            value, gradient = output
        except (TypeError, ValueError):
            return output
        return times(value), times(gradient)

    def followed(function: Callable[..., Any] | None, scale: Callable[[Any], Any]) -> Any:
        return None if function is None else lambda x: scale(function(x))

    return replace(
        objective,
        value=followed(objective.value, times),
        gradient=followed(objective.gradient, times),
        value_and_gradient=followed(objective.value_and_gradient, both_times),
    )


def _scaled_second_order(second_order: SecondOrder, factor: float) -> SecondOrder:
    def weighted(function: Callable[..., Any] | None) -> Any:
        if function is None:
            return None
        return lambda x, weight, *rest: function(x, factor * weight, *rest)

    return replace(
        second_order,
        gradients=weighted(second_order.gradients),
        matrix=weighted(second_order.matrix),
        product=weighted(second_order.product),
    )

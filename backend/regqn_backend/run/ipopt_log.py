"""A run in the terms of Ipopt's log, which Pyomo, parmest and IDAES read."""

import math
from typing import Any

import numpy as np

from regqn_backend.problem import Problem, Vector
from regqn_backend.result import Progress, Result, Solution

HEADING = "iter    objective    inf_pr   inf_du lg(mu)  ||d||  lg(rg) alpha_du alpha_pr  ls"
ROW_WITHOUT_VALUES = (
    "   0             nan      nan      nan     - 0.00e+00     - 0.00e+00 0.00e+00   0"
)
# The closing table's labels, by the keys that Pyomo gives their numbers
_LABELS = {
    "incumbent_objective": "Objective",
    "dual_infeasibility": "Dual infeasibility",
    "constraint_violation": "Constraint violation",
    "variable_bound_violation": "Variable bound violation",
    "complementarity_error": "Complementarity",
    "overall_nlp_error": "Overall NLP error",
}


def record(progress: Progress, iteration: int, objective: float) -> dict[str, Any]:
    """One row, as Pyomo's parser returns it."""
    has_moved = progress.iteration > 0
    return {
        "iter": iteration,
        "objective": objective,
        "inf_pr": progress.violation,
        "inf_du": progress.optimality,
        "lg_mu": _logarithm(progress.parameter),
        "d_norm": progress.step_norm,
        "lg_rg": _logarithm(progress.regularization),
        "alpha_du": progress.dual_share * has_moved,
        "alpha_pr": progress.primal_share * has_moved,
        "ls": progress.trials * has_moved,
        "restoration": progress.is_restoration,
        "step_acceptance": None,
    }


def row(entries: dict[str, Any]) -> str:
    """Unlike in Ipopt, a space always parts two columns, as IDAES splits the row at spaces."""
    lg_mu, lg_rg = (
        "-" if entries[key] is None else f"{entries[key]:.1f}" for key in ("lg_mu", "lg_rg")
    )
    return (
        "{iter:4d}{mark} {objective:14.7e} {inf_pr:8.2e} {inf_du:8.2e} {mu:>5} {d_norm:8.2e}"
        " {rg:>5} {alpha_du:8.2e} {alpha_pr:8.2e} {ls:3d}"
    ).format(**entries, mark="r" if entries["restoration"] else " ", mu=lg_mu, rg=lg_rg)


def final_values(problem: Problem, solution: Solution) -> dict[str, float]:
    """Those of the closing table, in the model's units."""
    sides = [(solution.x, problem.lower, problem.upper, solution.bound_multipliers)]
    if (rows := problem.constraints) is not None:
        values, multipliers = solution.constraint_values, solution.constraint_multipliers
        sides.append((values, rows.lower, rows.upper, multipliers))
    errors = {
        "dual_infeasibility": float(solution.optimality),
        "constraint_violation": float(solution.violation),
        "variable_bound_violation": 0.0,  # no iterate leaves the bounds
        "complementarity_error": max(_complementarity(*side) for side in sides),
    }
    objective = -solution.objective if problem.negated else solution.objective
    overall = float(np.max(list(errors.values())))
    return {"incumbent_objective": float(objective), **errors, "overall_nlp_error": overall}


def closing_lines(problem: Problem, result: Result, iterations: int) -> str:
    """No line but a row may begin with a digit or with "iter", so the message is not wrapped."""
    evaluating = result.counts.seconds
    table = [
        f"{_LABELS[key]:.<24}: {value:24.16e} {value:25.16e}"
        for key, value in final_values(problem, result.solution).items()
    ]
    lines = [
        f"\nNumber of Iterations....: {iterations}\n",
        f"{'(scaled)':>43}{'(unscaled)':>27}",
        *table,
        "",
        f"Number of objective function evaluations             = {result.counts.objective}",
        f"Total CPU secs in IPOPT (w/o function evaluations)   = {result.seconds - evaluating:.3f}",
        f"Total CPU secs in NLP function evaluations           = {evaluating:.3f}",
        f"\nEXIT: {' '.join(result.message.splitlines())}",
    ]
    return "\n".join(lines)


def _logarithm(number: float) -> float | None:
    return math.log10(number) if 0 < number < math.inf else None


def _complementarity(
    values: Vector, lower: Vector | None, upper: Vector | None, multipliers: Vector
) -> float:
    """The largest product of an inequality's multiplier with its distance from the nearer bound."""
    least, most = -np.inf if lower is None else lower, np.inf if upper is None else upper
    with np.errstate(all="ignore"):
        products = np.abs(multipliers) * np.minimum(values - least, most - values)
        return float(products.max(initial=0.0, where=np.isfinite(products)))

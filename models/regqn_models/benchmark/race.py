"""A solve as a user writes it: the symbolic model goes to `nlpsol`, which ends by its own test."""

from collections.abc import Callable
from typing import Any

import casadi

from regqn_models.benchmark.interfaces import Work, counted_work
from regqn_models.benchmark.judge import Judge, Rules
from regqn_models.benchmark.solvers import PEERS, Solver
from regqn_models.problem import CasadiProblem


def prepare_race(
    problem: CasadiProblem, solver: Solver, judge: Judge, rules: Rules
) -> Callable[[], Work]:
    """Builds the solver, and returns the solve."""
    plugin = "ipopt" if solver.name in PEERS else "regqn"
    options = {plugin: _settings(solver, rules), "print_time": False, "show_eval_warnings": False}
    function = casadi.nlpsol("solver", plugin, problem.nlp, options)

    def solve() -> Work:
        answer = function(**problem.arguments)
        judge.test(answer["x"].full().ravel(), answer["lam_g"].full().ravel())
        stats = function.stats()
        return counted_work(stats, claims_success=stats["success"])

    return solve


def _settings(solver: Solver, rules: Rules) -> dict[str, Any]:
    if solver.name not in PEERS:
        own = {"method": solver.name, "time_limit": rules.seconds}
    else:
        own = {
            "sb": "yes",
            "hessian_approximation": "exact" if solver.name == "ipopt-exact" else "limited-memory",
            "max_wall_time": rules.seconds,
            "bound_relax_factor": 0,  # else it solves a wider problem than the one that is judged
        }
    return {"print_level": 0} | own | solver.options

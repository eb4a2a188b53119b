"""A solve as a user writes it: the symbolic model goes to `nlpsol`, which ends by its own test."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

import casadi

from regqn_models.benchmark.interfaces import Work, counted_work
from regqn_models.benchmark.judge import Judge, Rules
from regqn_models.benchmark.solvers import PEERS, Solver
from regqn_models.problem import CasadiProblem


def prepare_race(
    problem: CasadiProblem,
    solver: Solver,
    judge: Judge,
    rules: Rules,
    ipopt: Mapping[str, Any] | None = None,
) -> Callable[[], Work]:
    """Builds the solver, and returns the solve. Every solver gets the model's `ipopt` options."""
    plugin = "ipopt" if solver.name in PEERS else "regqn"
    options: dict[str, Any] = {"print_time": False, "show_eval_warnings": False}
    options["calc_lam_p"] = False  # no part of the solve, and not every model is smooth in p
    if settings := _ipopt_settings(solver, rules, ipopt):
        options["ipopt"] = settings
    if plugin == "regqn":
        own = {"print_level": 0, "method": solver.name, "time_limit": rules.seconds}
        options["regqn"] = own | solver.options
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "regqn ignores these options")
        function = casadi.nlpsol("solver", plugin, problem.nlp, options)

    def solve() -> Work:
        answer = function(**problem.arguments)
        judge.test(answer["x"].full().ravel(), answer["lam_g"].full().ravel())
        stats = function.stats()
        return counted_work(stats, claims_success=stats["success"])

    return solve


def _ipopt_settings(
    solver: Solver, rules: Rules, saved: Mapping[str, Any] | None
) -> dict[str, Any]:
    if solver.name not in PEERS:
        return dict(saved or {})
    if saved is None:  # a user's model keeps Ipopt's default, without which some of them fail
        saved = {"bound_relax_factor": 0}  # else it solves a wider problem than is judged
    fixed = {
        "print_level": 0,
        "sb": "yes",
        "hessian_approximation": "exact" if solver.name == "ipopt-exact" else "limited-memory",
        "max_wall_time": rules.seconds,
    }
    return dict(saved) | fixed | solver.options

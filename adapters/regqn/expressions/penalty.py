"""Solves a problem with complementarity: by a penalty, and then exactly on one branch.

The penalty is that of Leyffer, López-Calva and Nocedal, "Interior methods for mathematical programs
with complementarity constraints", SIAM J. Optim. 17 (2006), Algorithm I: minimize f + π Σ aᵢ bᵢ
with a, b ≥ 0, and raise π until min(a, b) is small. There are two differences. π is tested after a
whole solve, and not after each barrier problem. And each pair has a π of its own, since each has
its own units.

A branch holds one side of each pair at 0. It is an ordinary problem, and gives the verdict.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from regqn.expressions.complementarity import Pairs
from regqn.expressions.runs import INTERRUPTIONS, Runs, started_at, with_status
from regqn_backend.problem import Mask, Matrix, Problem, Vector
from regqn_backend.result import Result, Solution
from regqn_backend.status import Status

GROWTH = 10.0  # of π
MOST_PENALTIES = 20
SMALL = 1e-6  # of the largest value that a side has had
# A side may be 0 up to here. A mistake costs one solve, whereas a miss would be a false success.
NEARLY_ZERO = 1e-3
MOST_TIES = 10  # branches in a row that are no better
_BETTER = 1e-10  # relative to the objective
_GOES_ON = (Status.SOLVED, Status.ACCEPTABLE, Status.STALLED, Status.UNBOUNDED)


class PenaltyMethod:
    """`penalized` gives the problem for each pair's π. `branch` gets the rows held at the end."""

    def __init__(
        self,
        pairs: Pairs,
        penalized: Callable[[Vector], Problem],
        run: Callable[[Problem], Result],
        runs: Runs,
    ) -> None:
        self._pairs, self._penalized = pairs, penalized
        self._problem = penalized(np.zeros(len(pairs)))
        self.branch: list[int] = []
        self._run, self._runs = run, runs
        self._tolerance = runs.options.constr_viol_tol
        self._sense = math.copysign(1.0, runs.options.obj_scaling_factor)
        self._sizes: Matrix = np.zeros(pairs.sides.shape)

    def solve(self) -> Result:
        result = self._runs.with_totals(self._solve())
        self._runs.note(f"Complementarity: {result.iterations} iterations in all. {result.message}")
        return result

    def _solve(self) -> Result:
        if not len(self._pairs):  # each condition is an equality
            return self._run(self._problem)
        weights = self._first_weights()
        origin: Solution | None = None
        for _ in range(MOST_PENALTIES):
            self._runs.note(f"Complementarity: a penalty of up to {np.abs(weights).max():.3g}.")
            problem = self._penalized(weights)
            result = self._run(problem if origin is None else started_at(problem, origin))
            result = self._without_penalty(result, weights)
            if result.status not in _GOES_ON:
                return result
            sides = self._sides(result)
            if result.status is not Status.UNBOUNDED:  # which too small a π may cause
                origin, self._sizes = result.solution, np.fmax(self._sizes, sides)
            with np.errstate(all="ignore"):
                shares = np.where(sides > self._tolerance, sides / self._sizes, 0.0)
            is_violated = shares.min(axis=0) > SMALL
            if not is_violated.any():
                is_second = (shares[1] < shares[0]) | (~shares.any(axis=0) & (sides[1] < sides[0]))
                ending = self._best_branch(is_second, result.solution)
                is_violated = sides.min(axis=0) > 0
                if _is_conclusive(ending) or not is_violated.any():
                    return ending
            weights = np.where(is_violated, GROWTH * weights, weights)
        worst = int(np.argmax(sides.min(axis=0)))
        detail = (
            f"The complementarity condition {self._pairs.name(worst)} does not hold: its sides stay"
            f" at {sides[0, worst]:.3g} and {sides[1, worst]:.3g}. Check that one of them can be 0,"
            " or start from another point."
        )
        return with_status(result, Status.STALLED, detail)

    def _first_weights(self) -> Vector:
        """‖∇f‖ at the start, for variables and sides that are scaled down to at most 1."""
        problem = self._problem
        assert problem.constraints and problem.objective.value_and_gradient
        with np.errstate(all="ignore"):
            x = np.clip(problem.start, problem.lower, problem.upper)
            gradient = problem.objective.value_and_gradient(x)[1]
            slope = np.abs(gradient * np.maximum(np.abs(x), 1)).max(initial=0.0)
            sides = problem.constraints.values(x)[self._pairs.sides]
        self._sizes = np.where(np.isfinite(sides), np.abs(sides), 0.0)
        slope = slope if 0 < slope < math.inf else 1.0
        return self._sense * slope / np.maximum(self._sizes, 1).prod(axis=0)

    def _best_branch(self, is_second: Mask, start: Solution) -> Result:
        """Where both sides are 0 and the held one would rather grow, the other branch is tried."""
        best = latest = self._branch(is_second, start)
        self.branch = np.choose(is_second, self._pairs.sides).tolist()
        tried, ties = {is_second.tobytes()}, 0
        while latest.success and ties < MOST_TIES:
            is_second = is_second ^ self._would_open(is_second, latest)
            if is_second.tobytes() in tried:
                break
            tried.add(is_second.tobytes())
            latest = self._branch(is_second, latest.solution)
            gain = self._sense * (best.solution.objective - latest.solution.objective)
            if latest.feasible and gain > _BETTER * abs(best.solution.objective):
                best, ties = latest, 0
                self.branch = np.choose(is_second, self._pairs.sides).tolist()
            elif latest.status in INTERRUPTIONS:
                return with_status(best, latest.status)
            else:
                ties += 1
        return best

    def _branch(self, is_second: Mask, start: Solution) -> Result:
        self._runs.note("Complementarity: one side of each condition is held at 0.")
        problem = started_at(self._problem, start)
        assert problem.constraints is not None
        upper = problem.constraints.upper.copy()
        upper[np.choose(is_second, self._pairs.sides)] = 0.0
        result = self._run(replace(problem, constraints=replace(problem.constraints, upper=upper)))
        if result.status is Status.INFEASIBLE:  # which says nothing of the other branches
            detail = "No point was found at which the complementarity conditions hold exactly."
            return with_status(result, Status.STALLED, detail)
        return result

    def _would_open(self, is_second: Mask, result: Result) -> Mask:
        """The pairs that keep the point from being strongly stationary."""
        multipliers = self._sense * result.solution.constraint_multipliers[self._pairs.sides]
        sides = self._sides(result)
        self._sizes = np.fmax(self._sizes, sides)
        is_zero = sides <= np.maximum(NEARLY_ZERO * self._sizes, math.sqrt(self._tolerance))
        return (np.choose(is_second, multipliers) > 0) & (is_zero | (multipliers != 0)).all(axis=0)

    def _sides(self, result: Result) -> Matrix:
        return result.solution.constraint_values[self._pairs.sides]

    def _without_penalty(self, result: Result, weights: Vector) -> Result:
        """With the user's objective, and with complementarity as a constraint."""
        sides, solution = self._sides(result), result.solution
        with np.errstate(all="ignore"):
            penalty, violation = weights @ sides.prod(axis=0), float(sides.min(axis=0).max())
        solution = replace(
            solution,
            objective=float(solution.objective - penalty),
            violation=max(solution.violation, violation),
        )
        is_feasible = result.feasible and violation <= self._tolerance
        return replace(result, solution=solution, feasible=is_feasible)


def _is_conclusive(branch: Result) -> bool:
    return branch.feasible or branch.status in (*INTERRUPTIONS, Status.UNBOUNDED)

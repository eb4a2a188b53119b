"""The step's subproblem, and its solution by a primal-dual active set.

Minimize gᵀd + dᵀHd/2 + Σ ρᵢ dist((Jd)ᵢ, [Lᵢ, Uᵢ])²/2 over a box. It is strictly convex and always
feasible, and it knows the rows and bounds that the step itself runs into.
"""

from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from regqn_backend.constrained.curvature import Hessian
from regqn_backend.constrained.kkt import Solver, System
from regqn_backend.linear.vectors import all_finite, largest
from regqn_backend.problem import Vector

MAX_SETBACKS = 1
SLACK = 1e-13  # relative; without it, rounding makes a degenerate row flip for ever

Sides: TypeAlias = NDArray[np.int8]  # −1 at the lower limit, 1 at the upper, 0 between


@dataclass
class Quadratic:
    """`lower`, `upper` and `sizes` cover d and then Jd. H is the system's plus diag(shift)."""

    system: System
    shift: Vector
    gradient: Vector
    weights: Vector
    lower: Vector
    upper: Vector
    sizes: Vector

    @property
    def hessian(self) -> Hessian:
        return self.system.hessian.shifted(self.shift)


class Answer(NamedTuple):
    step: Vector
    multipliers: Vector
    sides: Sides


class ActiveSet:
    """Keeps the last factors, so it serves one matrix, with limits that may change."""

    def __init__(self) -> None:
        self._factored: tuple[bytes, Solver] | None = None

    def solve(self, quadratic: Quadratic, sides: Sides, attempts: int) -> Answer | None:
        """Changes all wrong guesses at once. None unless their number keeps falling to 0."""
        fewest, setbacks = sides.size + 1, 0
        sides = np.where(quadratic.lower == quadratic.upper, np.int8(1), sides)
        sides[np.isinf(np.where(sides > 0, quadratic.upper, quadratic.lower))] = 0
        for _ in range(attempts):
            answer = self._solve_face(quadratic, sides)
            if not (all_finite(answer.step) and all_finite(answer.multipliers)):
                break
            revised = _revise(quadratic, answer)
            changes = int(np.count_nonzero(revised != sides))
            if not changes:
                return without_wrong_signs(quadratic, answer)
            setbacks += changes >= fewest
            if setbacks > MAX_SETBACKS:
                break
            fewest, sides = min(fewest, changes), revised
        return None

    def _solve_face(self, quadratic: Quadratic, sides: Sides) -> Answer:
        size, system = quadratic.gradient.size, quadratic.system
        included = np.concatenate([sides[:size] == 0, sides[size:] != 0])
        if self._factored is None or self._factored[0] != included.tobytes():
            solver = system.factor(quadratic.shift, 1 / quadratic.weights, included)
            self._factored = included.tobytes(), solver
        limits = np.where(sides > 0, quadratic.upper, np.where(sides < 0, quadratic.lower, 0.0))
        held = limits[:size]
        right = np.concatenate([-quadratic.gradient, limits[size:]])
        if held.any():
            right -= np.concatenate([quadratic.hessian.times(held), system.jacobian @ held])
        solution = self._factored[1](right)
        return Answer(solution[:size] + held, solution[size:], sides)


def _revise(quadratic: Quadratic, answer: Answer) -> Sides:
    """Holds what has crossed a limit, and releases what pulls away from its own."""
    step, multipliers, sides = answer
    jacobian, sizes = quadratic.system.jacobian, quadratic.sizes
    gradient = quadratic.gradient + quadratic.hessian.times(step) + multipliers @ jacobian
    forces = np.concatenate([-gradient, multipliers]) * sizes
    least_force = SLACK * max(largest(forces), largest(quadratic.gradient * sizes[: step.size]))
    positions = np.concatenate([step, jacobian @ step])
    margins = SLACK * (largest(positions / sizes) + 1e-3) * sizes
    revised = sides.copy()
    revised[(sides * forces < -least_force) & (quadratic.lower < quadratic.upper)] = 0
    revised[(sides == 0) & (positions > quadratic.upper + margins)] = 1
    revised[(sides == 0) & (positions < quadratic.lower - margins)] = -1
    return revised


def without_wrong_signs(quadratic: Quadratic, answer: Answer) -> Answer:
    """An inequality's multiplier becomes exactly 0 unless it presses on the limit that holds."""
    step, multipliers, sides = answer
    rows = slice(step.size, None)
    kept = (sides[rows] * multipliers > 0) | (quadratic.lower[rows] == quadratic.upper[rows])
    return Answer(step, np.where(kept, multipliers, 0.0), sides)

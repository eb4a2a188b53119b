"""Trust-region subproblems in an eigenvector basis (Burdakov et al., sections 3 and 4).

Each minimizes gᵀv + vᵀ diag(λ) v/2. In the three regions the last entry stands for the whole
complement of the pairs' span: its λ is γ and its g is ‖g⊥‖.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from regqn_backend.linear.vectors import dot, largest, norm
from regqn_backend.problem import Vector

RADIUS_ACCURACY = 0.1  # section 9: a more exact length saves no iterations
MAX_NEWTON_STEPS = 50


def find_shift(
    measure: Callable[[float], tuple[float, float]],
    shift: float,
    radius: float,
    accuracy: float = RADIUS_ACCURACY,
) -> float:
    """Moré and Sorensen's iteration (19), which rises to the σ with ‖s(σ)‖ = Δ from below.

    `measure` gives ‖s‖ and sᵀ(B + σI)⁻¹s/‖s‖² at a shift.
    """
    for _ in range(MAX_NEWTON_STEPS):
        length, rate = measure(shift)
        if not (length > (1 + accuracy) * radius and 0 < rate < math.inf):
            break
        shift += (length / radius - 1) / rate
    return shift


def solve_in_ball(
    eigenvalues: Vector, gradient: Vector, radius: float, accuracy: float = RADIUS_ACCURACY
) -> Vector:
    """A solution of conditions (3), for a radius within `accuracy` of the given one."""
    if not gradient.size:
        return gradient
    lowest = int(eigenvalues.argmin())
    # Shifts count from −λ_min, so that one just above it, near the hard case, keeps its digits.
    gaps = eigenvalues - min(eigenvalues[lowest], 0.0)

    def divided(vector: Vector, shift: float) -> Vector:
        shifted = gaps + shift
        return np.divide(vector, shifted, out=np.zeros_like(vector), where=shifted > 0)

    def measure(shift: float) -> tuple[float, float]:
        solution = divided(gradient, shift)
        length = norm(solution)
        solution /= length or 1.0
        return length, dot(solution, divided(solution, shift))

    # No entry of the solution can exceed the radius, which bounds the shift from below.
    least = max(float((np.abs(gradient) / radius - gaps).max()), 0.0)
    shift = find_shift(measure, least, radius, accuracy)
    solution = divided(-gradient, shift)
    if not shift and eigenvalues[lowest] < 0:  # the hard case
        filled = min(norm(solution) / radius, 1.0)
        solution[lowest] = radius * math.sqrt(1 - filled * filled)
    return solution


def solve_in_cube(eigenvalues: Vector, gradient: Vector, radius: float) -> Vector:
    """Equations (37) to (39)."""
    inside = np.abs(gradient) < eigenvalues * radius
    return np.divide(-gradient, eigenvalues, out=np.copysign(radius, -gradient), where=inside)


def solve_in_cylinder(eigenvalues: Vector, gradient: Vector, radius: float) -> Vector:
    """Equation (41)."""
    parallel = solve_in_ball(eigenvalues[:-1], gradient[:-1], radius)
    return np.append(parallel, solve_in_cube(eigenvalues[-1:], gradient[-1:], radius))


def _cylinder_norm(vector: Vector) -> float:
    return max(math.hypot(*vector[:-1]), abs(vector.item(-1)))


class Region(NamedTuple):
    solve: Callable[[Vector, Vector, float], Vector]
    norm: Callable[[Vector], float]


BALL = Region(solve_in_ball, norm)
CUBE = Region(solve_in_cube, largest)  # the norm (31)
CYLINDER = Region(solve_in_cylinder, _cylinder_norm)  # the norm (32)

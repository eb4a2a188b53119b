"""What is done to a pair (s, y) before a positive definite model stores it."""

from regqn_backend.linear.vectors import add_multiple, dot
from regqn_backend.problem import Vector

DAMPING = 0.2  # the least share of the model's curvature that a pair keeps (Powell's value)
RESOLVED = 1e-8  # a smaller relative change in f says nothing of third derivatives
CUBIC_RANGE = 0.3, 5.0  # beyond it, a cubic fits the step too badly to be believed
NEGLIGIBLE = 0.01  # a smaller correction is not worth a pass, and would spoil conjugacy


def damp(step: Vector, change: Vector, image: Vector, modelled: float) -> float:
    """Adds a multiple of `image` to y, until sᵀy is a share of the model's curvature `modelled`.

    The next step along s is then longer, where skipping the pair would leave it as it was.
    `image` is s times a positive definite matrix. Returns the new sᵀy over sᵀimage, or 0.
    """
    squared_norm, target = dot(step, image), DAMPING * modelled
    if not squared_norm > 0:
        return 0.0
    add_multiple(image, change, image.size, (target - dot(step, change)) / squared_norm)
    return target / squared_norm


def cubic_factor(before: float, after: float, slope: float, curvature: float) -> float:
    """The curvature at a step's end over its mean sᵀy, by the cubic through both ends."""
    decrease = before - after
    if not abs(decrease) > RESOLVED * abs(before):
        return 1.0
    factor = 4 + 6 * (decrease + slope) / curvature
    if abs(factor - 1) > NEGLIGIBLE:
        return min(max(factor, CUBIC_RANGE[0]), CUBIC_RANGE[1])
    return 1.0

"""Iterative refinement around any factors. `ldl.solve_refined` is this, compiled."""

from collections.abc import Callable

import numpy as np

from regqn_backend.kernels.arrays import Vector


def residual_weights(diagonal: Vector) -> Vector:
    """A huge diagonal entry comes with a huge right side, which would hide the other residuals."""
    return np.maximum(np.abs(diagonal), 1.0) ** -0.5


def refine(
    solve: Callable[[Vector], Vector],
    times: Callable[[Vector], Vector],
    diagonal: Vector,
    right: Vector,
    accuracy: float,
    excuse: float,
    largest_solution: float,
    max_steps: int,
    stagnation: float,
) -> tuple[Vector, float]:
    """Solves (`times` + `diagonal`) x = `right`, and returns x with its residual ratio.

    That is the residual over the right side plus `excuse` times the solution, of which at most
    `largest_solution` times the right side counts. Above `accuracy`, the generalized conjugate
    residual method lowers it, until a step leaves more than the share `stagnation`.
    """
    weights, solution = residual_weights(diagonal), solve(right)

    def weighted_image(vector: Vector) -> Vector:
        return weights * (times(vector) + diagonal * vector)

    wanted = weights * right
    size = _norm(wanted)
    size += excuse * min(largest_solution * size, _norm(solution / weights))
    residual = wanted - weighted_image(solution)
    if (error := _norm(residual)) > accuracy * size:
        better, left = solution, error
        basis: list[tuple[Vector, Vector]] = []  # directions, and their orthonormal images
        for _ in range(max_steps):
            image = weighted_image(direction := solve(residual / weights))
            for earlier, its_image in basis:
                overlap = image @ its_image
                direction, image = direction - overlap * earlier, image - overlap * its_image
            if not 0 < (length := _norm(image)) < np.inf:
                break
            basis.append((direction := direction / length, image := image / length))
            step = image @ residual
            better, residual = better + step * direction, residual - step * image
            left, before = _norm(residual), left
            if left <= accuracy * size or left > stagnation * before:
                break
        if (left := _norm(wanted - weighted_image(better))) < error:
            solution, error = better, left
    if not (error < np.inf and size < np.inf):
        return solution, np.inf
    return solution, error / size if size else 0.0


def _norm(vector: Vector) -> float:
    return float(vector @ vector) ** 0.5

"""Iterative refinement around any factors. `ldl.solve_refined` is this, compiled."""

from collections.abc import Callable

import numpy as np

from regqn_backend.kernels.arrays import Vector
from regqn_backend.kernels.library import kernel


def residual_weights(diagonal: Vector) -> Vector:
    """A huge diagonal entry comes with a huge right side, which would hide the other residuals."""
    return np.maximum(np.abs(diagonal), 1.0) ** -0.5


@kernel
def weighted_norms(
    diagonal: Vector, right: Vector, solution: Vector, image: Vector
) -> tuple[float, float, float]:
    """Of the right side, the solution and the residual. `image` lacks the diagonal's part."""
    weights = residual_weights(diagonal)
    wanted = weights * right
    residual = wanted - weights * (image + diagonal * solution)
    return _norm(wanted), _norm(solution / weights), _norm(residual)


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
    image = times(solution := solve(right))
    size, length, error = weighted_norms(diagonal, right, solution, image)
    size += excuse * min(largest_solution * size, length)
    if error > accuracy * size:
        weights = residual_weights(diagonal)

        def weighted_image(vector: Vector) -> Vector:
            return weights * (times(vector) + diagonal * vector)

        wanted = weights * right
        residual = wanted - weights * (image + diagonal * solution)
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

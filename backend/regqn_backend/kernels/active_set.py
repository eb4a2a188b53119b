"""One guess of the primal-dual active set method.

Each vector covers the `size` variables and then the constraints. A side is −1 at the lower bound,
1 at the upper one, and else 0. `below` and `above` are the moves to those bounds. `pressures` are
minus the Lagrangian's gradient, and then the multipliers.
"""

import numpy as np

from regqn_backend.kernels.arrays import Vector
from regqn_backend.kernels.library import kernel


@kernel
def guess_system(
    sides: Vector,
    pressures: Vector,
    below: Vector,
    above: Vector,
    size: int,
    small: float,
    huge: float,
) -> tuple[Vector, Vector, Vector, Vector]:
    """The equations for the step and the multipliers' change, of which the sides fix some.

    Returns the KKT matrix's diagonal, the fixed part, the right side, and 1 for each unknown.
    """
    is_variable = np.arange(sides.size) < size
    unknown = (sides != 0) != is_variable  # a free variable's step, an active row's multiplier
    targets = np.where(sides > 0, above, np.where(sides != 0, below, 0.0))
    diagonal = np.where(is_variable, 1.0, -1.0) * np.where(unknown, small, huge)
    fixed = np.where(unknown, 0.0, np.where(is_variable, targets, -pressures))
    return diagonal, fixed, np.where(is_variable, pressures, targets), unknown * 1.0


@kernel
def guess_changes(
    sides: Vector,
    pressures: Vector,
    below: Vector,
    above: Vector,
    size: int,
    move: Vector,
    image: Vector,
    slack: float,
    rounded: float,
    huge: float,
) -> tuple[Vector, Vector, int, float]:
    """Takes in the bounds that the move crosses, and releases those that pull.

    `image` is [[H, Jᵀ], [J, 0]] times the move. Returns the new sides, how hard each old side holds
    (`huge` for an equality), the number of changes, and the weakest hold. That is NaN unless the
    move is finite.
    """
    is_variable = np.arange(sides.size) < size
    held = np.where(is_variable, pressures - image, pressures + move) * sides
    held = np.where(below == above, huge, held)
    reached = np.where(is_variable, move, image)
    over, under = reached - above > slack, below - reached > slack
    new_sides = np.where(sides == 0, over * 1.0 - under, np.where(held < -rounded, 0.0, sides))
    weakest = held.min(where=sides != 0, initial=np.inf) if np.isfinite(move).all() else np.nan
    return new_sides, held, int(np.count_nonzero(new_sides != sides)), float(weakest)

"""What a symbolic model tells about the Hessian of w f + yᵀg, by first derivatives alone."""

from functools import cache, cached_property

import numpy as np

from regqn.casadi.colouring import colour_entries
from regqn.casadi.gradient import Gradient
from regqn_backend.problem import HessianPattern, Indices, Matrix, SecondOrder, Vector


class Lagrangian:
    """`rows` is the gradient of yᵀg, if there are rows. A linear part is never differenced."""

    def __init__(self, objective: Gradient, rows: Gradient | None) -> None:
        self._objective = objective
        self._parts = [objective] if rows is None else [objective, rows]
        self._coloured: HessianPattern | None = None
        self._refused = 0  # the most colours that are known not to suffice

    def second_order(self, parameters: Vector) -> SecondOrder:
        bound = cache(lambda part, count: part.passes(count).bind(parameters))

        def gradients(points: Matrix, weight: float, multipliers: Vector) -> Matrix:
            total = None
            for part in self._curved:
                if part is not self._objective:
                    gradients = bound(part, len(points))(points, multipliers)[-1]
                    total = gradients if total is None else total + gradients
                elif weight:
                    total = weight * bound(part, len(points))(points)[-1]
            return np.zeros_like(points) if total is None else total.reshape(points.shape)

        return SecondOrder(self._pattern, gradients, self._cost)

    @cached_property
    def _curved(self) -> list[Gradient]:
        return [part for part in self._parts if not part.is_constant]

    def _cost(self) -> float:
        costs = [part.cost for part in self._curved]
        return sum(costs) if all(costs) else 0.0

    def _pattern(self, most_colours: int) -> HessianPattern | None:
        if self._coloured is None and most_colours > self._refused:
            if self._entries is not None:
                size = self._objective.function.nnz_in(0)
                self._coloured = colour_entries(*self._entries, size, most_colours)
            self._refused = most_colours if self._coloured is None else 0
        coloured = self._coloured
        return coloured if coloured and coloured.colours.max(initial=0) < most_colours else None

    @cached_property
    def _entries(self) -> tuple[Indices, Indices] | None:
        rows, columns = [np.empty(0, np.intp)], [np.empty(0, np.intp)]
        for part in self._curved:
            if (entries := part.hessian_entries) is None:
                return None
            rows.append(entries[0])
            columns.append(entries[1])
        return np.concatenate(rows), np.concatenate(columns)

"""What CasADi's functions tell about the Hessian of w f + yᵀg."""

from functools import cache, cached_property

import numpy as np

from regqn.casadi.buffer import BufferedFunction, restore_interrupt
from regqn.casadi.colouring import Colourings
from regqn.casadi.gradient import Gradient
from regqn.casadi.structure import Calls
from regqn_backend.problem import HessianPattern, Indices, Matrix, SecondOrder, Vector


class Lagrangian:
    """`rows` is the gradient of yᵀg, if there are rows. A linear part is never differenced.

    Nor is a model that `calls` a solver, whose error would swamp the change over a short step.
    CasADi's forward mode gives that change instead.
    """

    def __init__(self, objective: Gradient, rows: Gradient | None, calls: Calls) -> None:
        self._objective, self._calls = objective, calls
        self._is_noisy = calls is not Calls.ARITHMETIC
        self._parts = [objective] if rows is None else [objective, rows]
        self._colourings = Colourings(objective.function.nnz_in(0))

    def second_order(self, parameters: Vector) -> SecondOrder:
        failures: list[RuntimeError] = []

        @cache
        def bound(part: Gradient, count: int) -> BufferedFunction:
            buffers = part.derivatives(count - 1) if self._is_noisy else part.passes(count)
            return buffers.bind(parameters)

        def of_part(part: Gradient, points: Matrix, *rest: Vector) -> Matrix:
            if not self._is_noisy:
                return bound(part, len(points))(points, *rest)[-1].reshape(points.shape)
            # An integrator's absolute tolerance suits directions of about 1.
            moves, changes = points[1:] - points[0], np.zeros(points.shape)
            lengths = np.abs(moves).max(axis=1, keepdims=True, initial=np.finfo(float).tiny)
            if failures:
                return changes + np.nan
            try:
                images = bound(part, len(points))(points[0], (moves / lengths).ravel(), *rest)[0]
            except RuntimeError as error:  # the solve can do without, as the gradient works
                restore_interrupt(error)
                failures.append(error.with_traceback(None))
                return changes + np.nan
            changes[1:] = lengths * images.reshape(moves.shape)
            return changes

        def gradients(points: Matrix, weight: float, multipliers: Vector) -> Matrix:
            total = None
            for part in self._curved:
                if part is not self._objective:
                    gradients = of_part(part, points, multipliers)
                    total = gradients if total is None else total + gradients
                elif weight:
                    total = weight * of_part(part, points)
            return np.zeros_like(points) if total is None else total

        return SecondOrder(self.pattern, gradients, self._cost)

    @cached_property
    def entries(self) -> tuple[Indices, Indices] | None:
        """None if they are too many."""
        rows, columns = [np.empty(0, np.intp)], [np.empty(0, np.intp)]
        for part in self._curved:
            if (entries := part.hessian_entries) is None:
                return None
            rows.append(entries[0])
            columns.append(entries[1])
        return np.concatenate(rows), np.concatenate(columns)

    @cached_property
    def _curved(self) -> list[Gradient]:
        return [part for part in self._parts if not part.is_constant]

    @cached_property
    def _has_gradients(self) -> bool:
        """An integrator with events, for one, has no reverse mode."""
        try:
            return self._curved is not None
        except RuntimeError as error:
            restore_interrupt(error)
            return False

    def _cost(self) -> float:
        if not self._has_gradients:
            return 0.0
        costs = [part.cost for part in self._curved]
        return sum(costs) if all(costs) else 0.0

    def pattern(self, most_colours: int) -> HessianPattern | None:
        if not self._has_gradients:
            return None
        if self._calls is Calls.ADAPTIVE:
            # Each colour takes two more integrations. Unless it reveals several columns, a
            # curvature pair tells as much for nothing.
            most_colours = min(most_colours, self._objective.function.nnz_in(0) // 2)
        return self._colourings.within(most_colours, lambda _: self.entries)

"""A model's functions from its tape. Those that CasADi derives are built only as a last resort.

The tape multiplies 0 by an infinite partial where CasADi's expressions may have no such product,
as in a branch that is switched off. So CasADi decides whatever is not finite here.
"""

import math
import weakref
from collections.abc import Callable
from functools import cached_property

import numpy as np

from regqn.casadi.colouring import Colourings
from regqn.casadi.constraints import finite_simple_rows
from regqn.casadi.derived import DerivedFunctions
from regqn.casadi.gradient import allowed_hessian_entries
from regqn.casadi.jacobian import allowed_entries
from regqn.casadi.tape import Elimination, Sweeps, Tape, TooMuchWorkError
from regqn_backend.linear.sparse import Sparse
from regqn_backend.linear.vectors import all_finite
from regqn_backend.problem import (
    Constraints,
    HessianPattern,
    Indices,
    Matrix,
    Objective,
    SecondOrder,
    Vector,
)

# Work is affordable if it is small outright, or within a multiple of the tape's links.
_SMALL_STEPS, _STEPS_PER_LINK = 10_000_000, 30  # a step of the Jacobian takes 20 bytes
_SMALL_SEARCH, _SEARCH_PER_LINK = 50_000_000, 200  # for the Hessian's pattern
_GRADIENT_OPERATIONS = 3  # for each operation of the model


class TapedFunctions:
    """With the methods of `DerivedFunctions`, which `derive` makes."""

    is_exact = True

    def __init__(self, tape: Tape, derive: Callable[[], DerivedFunctions]) -> None:
        self.tape, self._derive = tape, derive
        self.idle: list[Sweeps] = []
        self._colourings = Colourings(tape.variables)

    @cached_property
    def derived(self) -> DerivedFunctions:
        return self._derive()

    @property
    def unused(self) -> Indices:
        return self.tape.unused

    @cached_property
    def elimination(self) -> Elimination | None:
        """In the mode with fewer steps. The allowance grows, so that the other costs little."""
        tape = self.tape
        most, steps = max(_SMALL_STEPS, _STEPS_PER_LINK * tape.links), tape.links + tape.rows + 1
        # Rows that share no work take one step for each link, which no plan can halve.
        found = tape.elimination(True, 2 * steps)
        while found is None and steps < most:
            steps = min(8 * steps + tape.variables, most)
            forward = tape.elimination(False, steps)
            found = tape.elimination(True, forward.steps if forward else steps) or forward
        allowed = allowed_entries(tape.rows, tape.variables)
        return found if found and found.pattern.rows.size <= allowed else None

    def prepare(self, most_colours: int) -> None:
        if self.tape.simple_rows.size < self.tape.rows and self.elimination and most_colours:
            self._pattern(most_colours)

    def bind(
        self, parameters: Vector, lower: Vector, upper: Vector, multipliers: Vector | None
    ) -> tuple[Objective, Constraints | None, SecondOrder | None]:
        tape, call = self.tape, _Call(self, parameters, lower, upper)
        objective = Objective(value_and_gradient=call.value_and_gradient)
        second_order = SecondOrder(self._pattern, call.gradient_changes, self._cost)
        if not tape.rows:
            return objective, None, second_order
        simple, why_no_jacobian = None, ""
        if tape.simple_rows.size:
            coefficients = call.sweeps.simple_rows()
            simple = finite_simple_rows(tape.simple_rows, tape.simple_columns, *coefficients)
        jacobian: Callable[[Vector], Sparse] | None = None
        if simple is None or simple.rows.size < tape.rows:
            jacobian = call.jacobian
            if self.elimination is None:
                jacobian, why_no_jacobian = call.rows.jacobian, call.rows.why_no_jacobian
        functions = call.values, call.transpose_product, jacobian
        rows = Constraints(lower, upper, *functions, simple, multipliers, why_no_jacobian)
        return objective, rows, second_order

    def parameter_gradient(self, x: Vector, multipliers: Vector, parameters: Vector) -> Vector:
        call = _Call(self, parameters, np.empty(0), np.empty(0))
        gradient = call.sweeps.parameter_gradient(x, multipliers)
        if gradient is None:
            return self.derived.parameter_gradient(x, multipliers, parameters)
        return gradient

    def _cost(self) -> float:
        return 1.0 + self.tape.variables + _GRADIENT_OPERATIONS * self.tape.operations

    def _pattern(self, most_colours: int) -> HessianPattern | None:
        return self._colourings.within(most_colours, self._hessian_entries)

    def _hessian_entries(self, most_colours: int) -> tuple[Indices, Indices] | None:
        tape = self.tape
        work = max(_SMALL_SEARCH, _SEARCH_PER_LINK * tape.links)
        try:  # each variable of a full block needs a colour of its own
            return tape.hessian_entries(allowed_hessian_entries(tape.variables), most_colours, work)
        except TooMuchWorkError:
            return self.derived.hessian_entries()


class _Call:
    """The functions for one value of the parameters, on work arrays that are lent to it."""

    def __init__(
        self, owner: TapedFunctions, parameters: Vector, lower: Vector, upper: Vector
    ) -> None:
        self._owner, self._data = owner, (parameters, lower, upper)
        self._constant: Sparse | None = None
        try:
            self.sweeps = owner.idle.pop()
        except IndexError:
            self.sweeps = Sweeps(owner.tape)
        # Not `__del__`: in a cycle of garbage, the arrays would be freed as they go back.
        weakref.finalize(self, owner.idle.append, self.sweeps)
        self.sweeps.set_parameters(parameters)

    @cached_property
    def _derived(self) -> tuple[Objective, Constraints | None, SecondOrder | None]:
        return self._owner.derived.bind(*self._data, None)

    @property
    def rows(self) -> Constraints:
        """CasADi's."""
        assert self._derived[1] is not None
        return self._derived[1]

    def value_and_gradient(self, x: Vector) -> tuple[float, Vector]:
        value, gradient, is_finite = self.sweeps.objective(x)
        if is_finite or not math.isfinite(value):  # or the point is rejected in any case
            return value, gradient
        assert self._derived[0].value_and_gradient is not None
        return value, self._derived[0].value_and_gradient(x)[1]

    def values(self, x: Vector) -> Vector:
        return self.sweeps.rows(x)

    def transpose_product(self, x: Vector, multipliers: Vector) -> Vector:
        if (product := self.sweeps.transpose_product(x, multipliers)) is not None:
            return product
        assert self.rows.transpose_product is not None
        return self.rows.transpose_product(x, multipliers)

    def jacobian(self, x: Vector) -> Sparse:
        if self._constant is not None:
            return self._constant
        elimination = self._owner.elimination
        assert elimination is not None
        nonzeros, is_finite = self.sweeps.jacobian(elimination, x)
        if not is_finite and all_finite(self.sweeps.rows(x)) and self.rows.jacobian:
            nonzeros = self.rows.jacobian(x).on(elimination.pattern)
        jacobian = Sparse(elimination.pattern, nonzeros)
        if is_finite and self._owner.tape.rows_are_affine:
            self._constant = jacobian
        return jacobian

    def gradient_changes(self, points: Matrix, weight: float, multipliers: Vector) -> Matrix:
        if (changes := self.sweeps.gradient_changes(points, weight, multipliers)) is not None:
            return changes
        second_order = self._derived[2]
        assert second_order is not None and second_order.gradients is not None
        return second_order.gradients(points, weight, multipliers)

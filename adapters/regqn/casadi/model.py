"""A CasADi function (x, p) -> (f, g) as a problem for the backend."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import casadi
import numpy as np

from regqn.casadi.derived import DerivedFunctions
from regqn.casadi.tape import Tape
from regqn.casadi.taped import TapedFunctions
from regqn_backend.augmented_lagrangian.few_constraints import has_few_constraints
from regqn_backend.problem import Names, Problem, Vector
from regqn_backend.result import Solution

_DEFAULT_NAMES = Names()
_USUAL_COLOURS = 40


class SymbolicModel:
    """Its derivatives come from its tape where it has one, and otherwise from CasADi.

    Every problem gets buffers of its own, so several may be solved at the same time.
    `function_options`, such as `jit`, ask for CasADi's functions, and go to those that a solve
    calls repeatedly.
    """

    def __init__(
        self, oracle: casadi.Function, function_options: Mapping[str, Any] | None = None
    ) -> None:
        derive = partial(DerivedFunctions, oracle, function_options or {})
        tape = None if function_options else Tape.of(oracle)
        self._functions = TapedFunctions(tape, derive) if tape else derive()
        size, count = oracle.nnz_in(0), oracle.numel_out(1)
        self._wants_hessian = size != count and not has_few_constraints(size, count)
        self._analyses: dict[Any, Any] = {}

    def prepare(self, with_hessian: bool) -> None:
        """Does now what the first solve with general constraints would wait for.

        It changes no answer. A square system and a large model with few constraints are spared
        the Hessian, which they seldom need.
        """
        self._functions.prepare(_USUAL_COLOURS if with_hessian and self._wants_hessian else 0)

    def problem(
        self,
        *,
        start: Vector,
        parameters: Vector,
        lower: Vector | None,
        upper: Vector | None,
        constraint_lower: Vector,
        constraint_upper: Vector,
        multipliers: Vector | None = None,
        names: Names = _DEFAULT_NAMES,
        negated: bool = False,
    ) -> Problem:
        """The problem for one value of the parameters."""
        parameters = np.array(parameters, dtype=float)  # a copy, as some functions bind it later
        functions = self._functions
        objective, constraints, second_order = functions.bind(
            parameters, constraint_lower, constraint_upper, multipliers
        )
        return Problem(
            start,
            objective,
            lower,
            upper,
            constraints,
            names,
            negated,
            is_symbolic=functions.is_exact,
            second_order=second_order,
            analyses=self._analyses,
            # Modelling libraries such as do-mpc declare many.
            unused=functions.unused if constraints and constraints.jacobian else None,
        )

    def parameter_multipliers(self, solution: Solution, parameters: Vector) -> Vector:
        """CasADi's lam_p: minus the gradient of the Lagrangian in the parameters."""
        multipliers = solution.constraint_multipliers
        return -self._functions.parameter_gradient(solution.x, multipliers, parameters)

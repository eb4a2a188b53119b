"""The one stopping test. The benchmark applies it itself, and takes no solver's word."""

import time
from dataclasses import dataclass
from typing import Any

import casadi
import numpy as np

from regqn.casadi.buffer import BufferedFunction
from regqn.casadi.structure import Calls, calls_of
from regqn_backend.problem import Vector
from regqn_models.problem import CasadiProblem


@dataclass(frozen=True)
class Rules:
    """What every solver must reach, and what it may spend on one problem."""

    tolerance: float = 1e-4  # as in Kanzow and Steck
    evaluations: int = 10_000
    seconds: float = 10.0
    race: bool = False  # solvers end by their own tests, and the seconds cover their set-up too


def function_of(problem: CasadiProblem, inputs: list[Any], outputs: list[Any]) -> casadi.Function:
    parameters = problem.nlp.get("p", type(problem.nlp["x"])(0, 1))
    dense = [casadi.densify(value) for value in outputs]
    return casadi.Function("evaluate", [*inputs, parameters], dense)


def buffered(problem: CasadiProblem, inputs: list[Any], outputs: list[Any]) -> BufferedFunction:
    """A function on arrays, without the cost of CasADi's conversions. It reuses its results."""
    function = function_of(problem, inputs, outputs)
    return BufferedFunction(function, problem.arguments.get("p", np.empty(0)))


class Judge:
    """Tests the points of one run, remembers the last, and times itself for the run's clock."""

    def __init__(
        self, problem: CasadiProblem, tolerance: float, race: bool = False, relative: bool = False
    ) -> None:
        """`relative` suits a user's model, whose objective may be in any units."""
        nlp, arguments = problem
        self.constrained = arguments["lbg"].size > 0
        self.start = np.clip(arguments["x0"], arguments["lbx"], arguments["ubx"])
        self._tolerance, self._race = tolerance, race
        self._lower = np.r_[arguments["lbx"], arguments["lbg"]]
        self._upper = np.r_[arguments["ubx"], arguments["ubg"]]

        x, f, g = nlp["x"], nlp["f"], casadi.vec(nlp["g"])
        multipliers = type(x).sym("multipliers", g.numel())
        if g.numel() and calls_of(function_of(problem, [x], [f, g])) is not Calls.ARITHMETIC:
            # An integrator's adjoint differs from the Jacobian that the solvers see.
            gradient = casadi.gradient(f, x) + casadi.jacobian(g, x).T @ multipliers
        else:
            gradient = casadi.gradient(f + casadi.dot(multipliers, g), x)
        self._evaluate = buffered(problem, [x, multipliers], [f, g, gradient])
        self._gradient = buffered(problem, [x], [casadi.gradient(f, x)]) if relative else None
        # A plateau above the start can be stationary, but reaching it solves nothing.
        self._ceiling = np.inf
        if not (self.constrained or race):
            self._ceiling = np.fmin(self._evaluate(self.start, np.empty(0))[0][0], np.inf)

        self.passed = False
        self.objective = self.error = np.nan
        self.seconds = 0.0

    def test(self, x: Vector, multipliers: Vector) -> bool:
        """Tests a point and its constraints' multipliers, signed as in CasADi."""
        began = time.perf_counter()
        f, g, gradient = self._evaluate(x, multipliers)
        slopes = np.r_[gradient, -multipliers] / self._scale(x, multipliers)
        self._record(f[0], np.r_[x, g], slopes)
        self.seconds += time.perf_counter() - began
        return self.passed

    def test_evaluated(self, x: Vector, f: float, gradient: Vector) -> bool:
        """Tests a point of a problem without constraints, given its value and gradient."""
        began = time.perf_counter()
        self._record(f, x, gradient)
        self.seconds += time.perf_counter() - began
        return self.passed

    def _scale(self, x: Vector, multipliers: Vector) -> float:
        if self._gradient:
            return float(np.abs(np.r_[1.0, self._gradient(x)[0], multipliers]).max())
        return max(1.0, np.abs(multipliers).mean() / 100) if self.constrained else 1.0

    def _record(self, f: float, values: Vector, slopes: Vector) -> None:
        # For a variable this is the projected gradient. For a constraint it is at least the
        # violation, and otherwise the smaller of the multiplier and the slack on its side.
        with np.errstate(invalid="ignore"):
            residual = np.abs(np.clip(slopes, values - self._upper, values - self._lower))
            if self._race:
                residual = np.minimum(residual, self._product_error(values, slopes))
        self.objective, self.error = float(f), float(residual.max())
        self.passed = bool(self.error <= self._tolerance and np.isfinite(f) and f <= self._ceiling)

    def _product_error(self, values: Vector, slopes: Vector) -> Vector:
        """Complementarity as a product, which is how an interior-point method meets it."""
        slack = np.where(slopes > 0, values - self._lower, self._upper - values)
        violation = np.maximum(self._lower - values, values - self._upper)
        # Ten times, so that a slack of 0.1 or more excuses no part of a slope.
        return np.maximum(violation, 10 * np.abs(slopes) * np.clip(slack, 0, 1))

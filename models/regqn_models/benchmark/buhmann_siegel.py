"""Table 3 of Buhmann and Siegel (2021), run with our methods and set beside theirs."""

import sys
from collections.abc import Sequence
from contextlib import closing

import casadi
import numpy as np

import regqn
from regqn.casadi.buffer import BufferedFunction
from regqn_backend.problem import Vector
from regqn_models import collection
from regqn_models.benchmark.table import format_table
from regqn_models.benchmark.worker import Worker

TOLERANCE = 1e-6
METHODS = ("lbfgs-wolfe", "lbfgs-geometric", "gcg-restart", "gcg-scaled")
# Each problem's size, and the published evaluations and iterations of each method
PUBLISHED = {
    "NCB20": (5010, [(983, 316), (309, 214), (383, 204), (345, 218)]),
    "CURLY10": (10_000, [(6116, 1821), (6362, 2154), (3001, 2674), (7952, 2930)]),
    "CURLY20": (10_000, [(15_592, 4461), (6909, 2260), (8435, 4216), (15_315, 5381)]),
    "CURLY30": (10_000, [(29_171, 7968), (16_062, 5028), (11_988, 6749), (13_482, 4667)]),
    "INDEFM": (100_000, [(2077, 486), (2301, 514), (187, 88), (274, 99)]),
    "NONCVXU2": (5000, [(14_019, 4115), (8310, 2882), (5600, 5288), (14_120, 5164)]),
}
# The paper's settings, which `lbfgs-wolfe` does not have by default. Our own test ends a run.
_OPTIONS = {"tol": 0, "memory": 10, "nonmonotone": 0, "wolfe_decrease": 0.01, "rounding_rule": True}


class _Objective:
    """Keeps its last result, so that testing an iterate seldom costs an evaluation."""

    def __init__(self, nlp: dict[str, casadi.MX], absolute: bool) -> None:
        x, f = nlp["x"], nlp["f"]
        function = casadi.Function("objective", [x, casadi.MX(0, 1)], [f, casadi.gradient(f, x)])
        self._evaluate, self._absolute = BufferedFunction(function, np.empty(0)), absolute
        self._x = self._gradient = np.empty(0)
        self._value = np.nan
        self.least_error = np.inf

    def __call__(self, x: Vector) -> tuple[float, Vector]:
        value, self._gradient = self._evaluate(x)
        self._x, self._value = x.copy(), value.item()
        return self._value, self._gradient

    def test(self, x: Vector) -> None:
        if not np.array_equal(x, self._x):
            self(x)
        error = np.linalg.norm(self._gradient) / (1.0 if self._absolute else abs(self._value))
        self.least_error = min(self.least_error, float(error))
        if error <= TOLERANCE:
            raise StopIteration


def entry(name: str, size: int, method: str, absolute: bool, evaluations: int) -> str:
    """Evaluations and iterations to pass the test, or in brackets the least error reached."""
    nlp, arguments = collection.load(name, size).casadi(casadi.MX)
    objective = _Objective(nlp, absolute)
    result = regqn.minimize(
        objective,
        arguments["x0"],
        jac=True,
        method=method,
        callback=objective.test,
        options=_OPTIONS | {"max_eval": evaluations},
    )
    if objective.least_error > TOLERANCE:
        return f"({objective.least_error:.0e})"
    return _counts(result.nfev, result.nit)


def _counts(evaluations: int, iterations: int) -> str:
    return f"{evaluations:,} / {iterations:,}"


def compare_with_table_3(names: Sequence[str], absolute: bool, evaluations: int) -> str:
    """Two rows for each problem: ours above theirs."""
    rows = []
    with closing(Worker()) as worker:
        for name in names:
            size, published = PUBLISHED[name]
            ours = []
            for method in METHODS:
                settings = name, size, method, absolute, evaluations
                ours.append(worker.call(entry, *settings, seconds=np.inf))
                print(f"{name} {method}: {ours[-1]}", file=sys.stderr, flush=True)
            rows.append([name, f"{size:,}", "ours", *ours])
            rows.append(["", "", "theirs", *(_counts(*counts) for counts in published)])
    error = "|g|" if absolute else "|g| / |f|"
    note = (
        f"Evaluations / iterations to {error} <= {TOLERANCE:g}."
        f" In brackets, the least {error} of a run that did not get there."
    )
    return "\n".join([format_table(["problem", "n", "", *METHODS], rows), "", note])

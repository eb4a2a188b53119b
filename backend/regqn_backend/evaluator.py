"""The only caller of user code. It counts, times and enforces the limits before each call."""

import math
from collections.abc import Callable
from time import perf_counter
from typing import Any

import numpy as np

from regqn_backend.box import Box
from regqn_backend.differences import difference_gradient
from regqn_backend.errors import InputError, StopSolve
from regqn_backend.options import Options
from regqn_backend.point import Point
from regqn_backend.problem import Objective, Vector
from regqn_backend.result import Counts
from regqn_backend.status import Status


class Evaluator:
    """The `Oracle` of the user's objective. Create it outside the solver's `np.errstate`."""

    def __init__(self, objective: Objective, box: Box, options: Options) -> None:
        self.counts = Counts()
        self.lowest: Point | None = None
        self._objective = objective
        self._box = box
        self._max_evaluations = options.max_eval
        self._began = perf_counter()
        self._deadline = math.inf  # the start is always evaluated, so that there is a result
        self._time_limit = options.time_limit
        self._user_error_state: dict[str, Any] = dict(np.geterr())

    @property
    def elapsed(self) -> float:
        return perf_counter() - self._began

    def start_clock(self) -> None:
        """From now on the time limit, counted from this evaluator's creation, applies."""
        self._deadline = self._began + self._time_limit

    def evaluate(self, x: Vector) -> Point:
        if self._objective.value_and_gradient is None:
            value = self._value(x)
            point = Point(x, value, lambda: self._gradient(x, value))
        else:
            self._count_objective()
            output = self._call_objective(self._objective.value_and_gradient, x)
            self.counts.gradient += 1
            try:
                value, gradient = output
            except (TypeError, ValueError):
                raise InputError("The objective must return (value, gradient).") from None
            point = Point(x, _scalar(value), _vector(gradient, x.size, "gradient"))
        if -math.inf < point.value < (math.inf if self.lowest is None else self.lowest.value):
            self.lowest = point
        return point

    def _value(self, x: Vector) -> float:
        assert self._objective.value is not None
        self._count_objective()
        return _scalar(self._call_objective(self._objective.value, x))

    def _gradient(self, x: Vector, value: float) -> Vector:
        if self._objective.gradient is None:
            self.start_clock()
            gradient = difference_gradient(self._value, x, value, self._box)
        else:
            self.check_time()
            output = self._call_objective(self._objective.gradient, x)
            gradient = _vector(output, x.size, "gradient")
        self.counts.gradient += 1
        return gradient

    def _count_objective(self) -> None:
        if self.counts.objective >= self._max_evaluations:
            raise StopSolve(Status.EVALUATION_LIMIT)
        self.check_time()
        self.counts.objective += 1

    def check_time(self) -> None:
        if perf_counter() >= self._deadline:
            raise StopSolve(Status.TIME_LIMIT)

    def _call_objective(self, function: Callable[[Vector], Any], x: Vector) -> Any:
        output, seconds = self.call(function, x.copy())
        self.counts.objective_seconds += seconds
        return output

    def call(self, function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
        """Runs user code under the user's floating-point settings; returns the seconds too."""
        with np.errstate(**self._user_error_state):
            began = perf_counter()
            return function(*arguments), perf_counter() - began


def _scalar(value: Any) -> float:
    if isinstance(value, float):
        return float(value)
    return _vector(value, 1, "objective").item()


def _vector(output: Any, size: int, noun: str) -> Vector:
    """A private copy, because the user may reuse the array."""
    array = np.asarray(output)
    try:
        if output is None or array.dtype.kind not in "fiubO":
            raise TypeError
        vector = array.astype(float, order="C")
    except (TypeError, ValueError):
        raise InputError(f"The {noun} must be real, but it returned {output!r:.80}.") from None
    if vector.size != size:
        raise InputError(f"The {noun} has shape {vector.shape}, but ({size},) is needed.")
    return vector if vector.ndim == 1 else vector.reshape(size)

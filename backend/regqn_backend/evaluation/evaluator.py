"""The only caller of user code. It counts, times and enforces the limits before each call."""

import math
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from time import perf_counter, process_time
from typing import Any

import numpy as np

from regqn_backend.errors import InputError, StopSolve
from regqn_backend.evaluation.box import Box
from regqn_backend.evaluation.differences import Differences, complex_step
from regqn_backend.evaluation.point import Point
from regqn_backend.linear.threads import ThreadLimit
from regqn_backend.linear.vector_reuse import VectorPool
from regqn_backend.linear.vectors import LONG, all_finite
from regqn_backend.options.declarations import Options
from regqn_backend.problem import Objective, Vector
from regqn_backend.result import Counts
from regqn_backend.status import PROCESSOR_TIME_IS_UP, Status


class Evaluator:
    """The `Oracle` of the user's objective.

    Create it outside the solver's `np.errstate`, and run the solve within it as a context.
    """

    def __init__(
        self, objective: Objective, box: Box, options: Options, is_compiled: bool = False
    ) -> None:
        self.counts = Counts()
        self.lowest: Point | None = None
        self.lowest_sample: Point | None = None  # the same among the values that `sample` took
        self.differences: Differences | None = None  # None if the gradient is exact
        given = objective.gradient is not None or objective.value_and_gradient is not None
        if not (given or objective.complex_step):
            self.differences = Differences(box, objective.central)
        self._objective = objective
        self._is_compiled = is_compiled
        self._box = box
        size = len(box.lower)
        self._copy = VectorPool(size).copy if size >= LONG else np.ndarray.copy
        self._function: Any = objective.value_and_gradient
        if self._function is None:
            self._function = objective.value
        # The evaluator keeps points, so a strong reference from them would delay freeing both.
        self._proxy = weakref.proxy(self)
        self._has_fixed = box.bounded and bool((box.lower == box.upper).any())
        self._max_evaluations = options.max_eval
        self._began = perf_counter()
        self._deadline = math.inf  # the start is always evaluated, so that there is a result
        self._time_limit = options.time_limit
        # Reading the processor's clock can take microseconds, so only a limit on it does.
        self._processor_limit = options.processor_time_limit
        if self._processor_limit < math.inf:
            self._processor_limit += process_time()
        self._user_error_state: dict[str, Any] = dict(np.geterr())
        # As a decorator it costs half as much, but in NumPy 1 it cannot be entered twice.
        self._as_user = np.errstate(**self._user_error_state)(_timed)
        self._thread_limit = ThreadLimit(size)
        self._stop_iteration: StopIteration | None = None

    def __enter__(self) -> None:
        self._thread_limit.open()

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        self._thread_limit.close()
        # On its way through the loop, a generator, Python has wrapped the user's StopIteration.
        if error is not None and self._stop_iteration and error.__cause__ is self._stop_iteration:
            raise self._stop_iteration from None

    @property
    def elapsed(self) -> float:
        return perf_counter() - self._began

    def start_clock(self) -> None:
        """From now on the time limit, counted from this evaluator's creation, applies."""
        is_wall_time = self._processor_limit == math.inf
        self._deadline = self._began + self._time_limit if is_wall_time else -math.inf

    @contextmanager
    def suspended(self) -> Iterator[None]:
        """Within it, every evaluation is refused as if time were up."""
        limits, self._deadline, self._time_limit = (self._deadline, self._time_limit), 0.0, 0.0
        try:
            yield
        finally:
            self._deadline, self._time_limit = limits

    @contextmanager
    def budget(self, calls: int) -> Iterator[None]:
        """Within it, the evaluation limit is at most this many calls away."""
        limit = self._max_evaluations
        self._max_evaluations = min(limit, self.counts.objective + calls)
        try:
            yield
        finally:
            self._max_evaluations = limit

    def evaluate(self, x: Vector) -> Point:
        point, lowest = self._point(x), self.lowest
        if -math.inf < point.value < (math.inf if lowest is None else lowest.value):
            self.lowest = point
        return point

    def sample(self, x: Vector) -> float:
        """The value alone, for a difference. It takes over x."""
        point, lowest = self._point(x), self.lowest_sample
        if -math.inf < point.value < (math.inf if lowest is None else lowest.value):
            self.lowest_sample = point
        return point.value

    def _point(self, x: Vector) -> Point:
        output = self._output(x)
        if self._objective.value_and_gradient is None:
            value = _scalar(output)
            return Point(x, value, partial(Evaluator._gradient, self._proxy, x, value))
        self.counts.gradient += 1
        try:
            value, gradient = output
        except (TypeError, ValueError):
            raise InputError(
                f"The objective must return (value, gradient), but it returned {output!r:.80}."
            ) from None
        return Point(x, _scalar(value), self._checked_gradient(gradient, x))

    def _output(self, x: Vector) -> Any:
        if self.counts.objective >= self._max_evaluations:
            raise StopSolve(Status.EVALUATION_LIMIT)
        if perf_counter() >= self._deadline:
            self._check_clocks()
        self.counts.objective += 1
        return self._call_objective(self._function, x)

    def _gradient(self, x: Vector, value: float) -> Vector:
        if self._objective.gradient is not None:
            self.check_time()
            output = self._call_objective(self._objective.gradient, x)
        else:
            self.start_clock()
            if self.differences is None:
                output = complex_step(self._output, x)
            else:
                output = self.differences.derivative(self.sample, x, value)
        self.counts.gradient += 1
        return self._checked_gradient(output, x)

    def _checked_gradient(self, output: Any, x: Vector) -> Vector:
        if type(output) is np.ndarray and output.shape == x.shape and output.dtype == x.dtype:
            gradient = self._copy(output)
        else:
            gradient = checked_vector(output, x.size, "gradient")
        if self._has_fixed and not all_finite(gradient):
            # A fixed variable never moves, so its derivative need not exist.
            gradient[(self._box.lower == self._box.upper) & ~np.isfinite(gradient)] = 0
        return gradient

    def calibrate(self, point: Point, accuracy: float | Vector) -> Point:
        """The point with a gradient from differences that are fitted to it."""
        assert self.differences is not None
        gradient = self.differences.calibrate(self.sample, point.x, point.value, accuracy)
        self.counts.gradient += 1
        return Point(point.x, point.value, gradient)

    def check_time(self) -> None:
        if perf_counter() >= self._deadline:
            self._check_clocks()

    def _check_clocks(self) -> None:
        if self.elapsed >= self._time_limit:
            raise StopSolve(Status.TIME_LIMIT)
        if process_time() >= self._processor_limit:
            raise StopSolve(Status.TIME_LIMIT, PROCESSOR_TIME_IS_UP)

    def _call_objective(self, function: Callable[[Vector], Any], x: Vector) -> Any:
        if self._is_compiled or self._thread_limit.active:
            output, seconds = self.call_model(function, self._copy(x))
        else:
            try:
                output, seconds = self._as_user(function, self._copy(x))
            except StopIteration as error:
                self._stop_iteration = error
                raise
        self.counts.objective_seconds += seconds
        return output

    def call_model(self, function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
        """As `call`. A compiled model needs no settings, which take longer than it may."""
        if not self._is_compiled:
            return self.call(function, *arguments)
        began = perf_counter()
        return function(*arguments), perf_counter() - began

    def call(self, function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
        """Runs user code under the user's floating-point and thread settings, and times it."""
        limit = self._thread_limit
        if limit.active:
            limit.release()
        try:
            with np.errstate(**self._user_error_state):
                began = perf_counter()
                return function(*arguments), perf_counter() - began
        except StopIteration as error:
            self._stop_iteration = error
            raise
        finally:
            if limit.active:
                limit.hold()


def _timed(function: Callable[[Vector], Any], x: Vector) -> tuple[Any, float]:
    began = perf_counter()
    return function(x), perf_counter() - began


def _scalar(value: Any) -> float:
    if isinstance(value, float):
        return float(value)
    return checked_vector(value, 1, "objective").item()


def checked_vector(output: Any, size: int, noun: str) -> Vector:
    """A private copy, because the user may reuse the array."""
    try:
        array = np.asarray(output)
        if output is None or array.dtype.kind not in "fiubO":
            raise TypeError
        vector = array.astype(float, order="C")
    except (TypeError, ValueError):
        wanted = "one real number" if size == 1 else f"{size} real numbers"
        raise InputError(f"The {noun} must be {wanted}, but it returned {output!r:.80}.") from None
    if vector.size != size:
        raise InputError(f"The {noun} has shape {vector.shape}, but ({size},) is needed.")
    return vector if vector.ndim == 1 else vector.reshape(size)

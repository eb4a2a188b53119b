"""A call of a Pyomo `ExternalFunction`, with differences if it has no gradient."""

import math
import sys
from collections.abc import Sequence
from typing import Any

from pyomo.common.numeric_types import native_types
from pyomo.core.base.external import PythonCallbackFunction

from regqn_backend.errors import InputError

_RELATIVE_STEP = sys.float_info.epsilon ** (1 / 3)  # best for a formula of second order


def numeric_arguments(call: Any) -> list[Any]:
    """The arguments that can change. Literals, which may be text, go to the function as given."""
    return [argument for argument in call.args if not _is_literal(argument)]


def _is_literal(argument: Any) -> bool:
    return type(argument) in native_types or not (
        argument.is_expression_type() or argument.is_variable_type() or argument.is_parameter_type()
    )


class ExternalCall:
    """The function of one call's `numeric_arguments`."""

    def __init__(self, call: Any) -> None:
        # Pyomo has no public way to the function of a call, or to ask if it has a gradient.
        self._function, self._arguments = call._fcn, list(call.args)
        self._has_gradient = not isinstance(self._function, PythonCallbackFunction) or not (
            self._function._grad is None and self._function._fgh is None
        )
        self._places = [k for k, argument in enumerate(call.args) if not _is_literal(argument)]

    def value(self, arguments: list[float]) -> float:
        return self._number(self._function.evaluate(self._completed(arguments)))

    def gradient(self, arguments: list[float]) -> Sequence[float]:
        if not self._has_gradient:
            return [self._difference(arguments, index) for index in range(len(arguments))]
        _, gradient, _ = self._function.evaluate_fgh(self._completed(arguments), fgh=1)
        return [self._number(gradient[place]) for place in self._places]

    def _completed(self, arguments: list[float]) -> list[Any]:
        complete = list(self._arguments)
        for place, argument in zip(self._places, arguments, strict=True):
            complete[place] = argument
        return complete

    def _number(self, returned: Any) -> float:
        if isinstance(returned, complex):  # what Python makes of a negative number's root
            return math.nan
        try:
            return float(returned)
        except (TypeError, ValueError):
            name = self._function.name
            raise InputError(
                f"ExternalFunction '{name}' gave {returned!r}, not a number."
            ) from None

    def _difference(self, arguments: list[float], index: int) -> float:
        """A central difference, or a one-sided one at a bound or at the edge of the domain."""
        argument, center = self._arguments[self._places[index]], arguments[index]
        if argument.is_parameter_type() or (argument.is_variable_type() and argument.fixed):
            return 0.0
        lower, upper = argument.bounds if argument.is_variable_type() else (None, None)
        below = math.inf if lower is None else center - lower
        above = math.inf if upper is None else upper - center
        step = min(_RELATIVE_STEP * max(1.0, abs(center)), max(below, above) / 4)
        if step <= 0:
            return 0.0

        def probe(shift: float) -> float:
            if not -below <= shift <= above:
                return math.nan
            try:
                return self.value([*arguments[:index], center + shift, *arguments[index + 1 :]])
            except (ValueError, ArithmeticError):  # as math.log raises outside its domain
                return math.nan

        forward, backward = probe(step), probe(-step)
        if math.isfinite(forward) and math.isfinite(backward):
            return (forward - backward) / (2 * step)
        near, step = (forward, step) if math.isfinite(forward) else (backward, -step)
        return (4 * near - 3 * self.value(arguments) - probe(2 * step)) / (2 * step)

"""A call of a Pyomo `ExternalFunction`, with differences if it has no gradient."""

import math
from collections.abc import Sequence
from typing import Any

from pyomo.common.numeric_types import native_types, value
from pyomo.core.base.external import AMPLExternalFunction, PythonCallbackFunction

from regqn.pyomo.library import Evaluation, LibraryFunction
from regqn_backend.errors import InputError
from regqn_backend.evaluation.directional_differences import CENTRAL_STEP, Line


def numeric_arguments(call: Any) -> list[Any]:
    """The arguments that can change. Literals, which may be text, go to the function as given."""
    return [argument for argument in call.args if not _is_literal(argument)]


def _is_literal(argument: Any) -> bool:
    return type(argument) in native_types or not (
        argument.is_expression_type() or argument.is_variable_type() or argument.is_parameter_type()
    )


def external_call(call: Any) -> "LibraryCall | PythonCall":
    """The function of one call's `numeric_arguments`."""
    # Pyomo has no public way to the function of a call, or to ask if it has a gradient.
    return (LibraryCall if isinstance(call._fcn, AMPLExternalFunction) else PythonCall)(call)


class _Call:
    failure = ""

    def __init__(self, call: Any) -> None:
        self._function, self._arguments = call._fcn, list(call.args)
        self._places = [k for k, argument in enumerate(call.args) if not _is_literal(argument)]

    def _completed(self, entries: Sequence[Any], literals: Sequence[Any]) -> list[Any]:
        complete = list(literals)
        for place, entry in zip(self._places, entries, strict=True):
            complete[place] = entry
        return complete


class LibraryCall(_Call):
    def __init__(self, call: Any) -> None:
        super().__init__(call)
        self._library = LibraryFunction(self._function, len(self._arguments))
        self._arguments = [value(each) if _is_literal(each) else None for each in self._arguments]

    def value(self, arguments: list[float]) -> float:
        return self._evaluate(arguments, None).value

    def gradient(self, arguments: list[float], varies: list[bool]) -> Sequence[float]:
        # A library may refuse to differentiate in an argument, such as a Bessel function's order.
        constant = self._completed([not each for each in varies], [True] * len(self._arguments))
        gradient = self._evaluate(arguments, constant).gradient
        return [gradient[place] for place in self._places]

    def _evaluate(self, arguments: list[float], constant: list[bool] | None) -> Evaluation:
        evaluation = self._library.evaluate(self._completed(arguments, self._arguments), constant)
        if evaluation.error:
            self.failure = f"ExternalFunction '{self._function.name}' said: {evaluation.error}"
        return evaluation


class PythonCall(_Call):
    def __init__(self, call: Any) -> None:
        super().__init__(call)
        self._has_gradient = not isinstance(self._function, PythonCallbackFunction) or not (
            self._function._grad is None and self._function._fgh is None
        )

    def value(self, arguments: list[float]) -> float:
        return self._number(self._function.evaluate(self._completed(arguments, self._arguments)))

    def gradient(self, arguments: list[float], varies: list[bool]) -> Sequence[float]:
        if not self._has_gradient:
            center = self._probe(arguments)
            return [
                self._slope(arguments, center, index) if wanted else 0.0
                for index, wanted in enumerate(varies)
            ]
        complete = self._completed(arguments, self._arguments)
        _, gradient, _ = self._function.evaluate_fgh(complete, fgh=1)
        return [self._number(gradient[place]) for place in self._places]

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

    def _slope(self, arguments: list[float], center: float, index: int) -> float:
        """A central difference, or a one-sided one at a bound or at the edge of the domain."""
        argument, origin = self._arguments[self._places[index]], arguments[index]
        lower, upper = argument.bounds if argument.is_variable_type() else (None, None)
        lower, upper = -math.inf if lower is None else lower, math.inf if upper is None else upper

        def at(offset: float) -> float:
            moved = min(max(origin + offset, lower), upper)
            return self._probe([*arguments[:index], moved, *arguments[index + 1 :]])

        line = Line(at, center, origin - lower, upper - origin, origin)
        return float(line.slope(CENTRAL_STEP * line.unit, order=2))

    def _probe(self, arguments: list[float]) -> float:
        try:
            return self.value(arguments)
        except (ValueError, ArithmeticError):  # as math.log raises outside its domain
            return math.nan

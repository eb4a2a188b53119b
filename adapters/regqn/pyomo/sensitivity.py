"""What `solver.sensitivity()` returns: derivatives of a solution, by the model's components."""

import math
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from numbers import Real
from typing import Any

import numpy as np
from pyomo.common.collections import ComponentMap
from pyomo.core import value

from regqn.expressions.data import Answer
from regqn.pyomo.parameters import Parameters
from regqn.pyomo.report import Solved
from regqn_backend import sensitivity as backend
from regqn_backend.errors import InputError
from regqn_backend.problem import Indices, Mask, Matrix, Vector


class Values:
    """Numbers for a solution's components, signed as the suffixes `dual` and `rc` are."""

    def __init__(self, solved: Solved, answer: Answer, crossed: Sequence[Any] = ()) -> None:
        self._variables = solved.translation.variables
        self._constraints = solved.translation.constraints
        self._answer = answer
        self.objective = answer.objective
        self.crossed = tuple(crossed)  # of an estimate: what becomes active or inactive on the way

    @cached_property
    def variables(self) -> Mapping[Any, float]:
        return _by_component(self._variables, self._answer.x)

    @cached_property
    def duals(self) -> Mapping[Any, float]:
        return _by_component(self._constraints, self._answer.duals)

    @cached_property
    def reduced_costs(self) -> Mapping[Any, float]:
        return _by_component(self._variables, self._answer.reduced_costs)


@dataclass(frozen=True)
class _Perturbation:
    """For a unit change of one parameter, which most entries do not depend on."""

    places: Indices
    slopes: Vector


@dataclass(frozen=True)
class _Added:
    """A row or a variable of regqn's own, under the name of the component that it serves."""

    name: str


class Sensitivity:
    """Of one solution. Later changes of the model, and later solves, leave it as it is."""

    def __init__(self, solved: Solved) -> None:
        self._solved, self._translation = solved, solved.translation
        self._parameters = Parameters(solved.translation, solved.data)
        self._perturbations: dict[int, _Perturbation] = {}
        self._system = Linearization(solved)

    def derivatives(self, parameter: Any) -> Values:
        """By one mutable Param or fixed variable."""
        if _is_container(parameter):
            raise InputError(f"Give one parameter, such as one entry of {_named(parameter)}.")
        self._check([parameter])
        change = self._system.change(self._perturbation([(parameter, 1.0)]), _named(parameter))
        return Values(self._solved, self._system.derivatives(change))

    def estimate(self, values: Mapping[Any, Any] | Iterable[tuple[Any, Any]]) -> Values:
        """The solution at new values of parameters, to first order. The model is not changed."""
        given = ComponentMap(_assignments(values))
        self._check(list(given))
        old = self._parameters.values
        steps = [(each, new - old[id(each)]) for each, new in given.items() if id(each) in old]
        change = self._system.change(self._perturbation(steps), listed(list(given)))
        return Values(self._solved, self._system.estimate(change), self._system.crossed(change))

    def inverse_reduced_hessian(self, variables: Any) -> Matrix:
        """In the order of these variables. One that active constraints fix has zeros."""
        inverse, fixed = self._system.inverse_reduced_hessian(_expanded(variables))
        if fixed:
            warn(f"Active bounds or constraints fix {listed(fixed)}, whose entries are 0.")
        return inverse

    def reduced_hessian(self, variables: Any) -> Matrix:
        """Of the objective in these variables, while all others are optimized."""
        chosen = _expanded(variables)
        inverse, fixed = self._system.inverse_reduced_hessian(chosen)
        scales = np.abs(inverse.diagonal()) ** 0.5
        if fixed or np.linalg.matrix_rank(inverse / scales / scales[:, None], 1e-12) < len(chosen):
            raise InputError(
                f"The active bounds and constraints do not let {listed(fixed or chosen)} move"
                f"{'' if fixed else ' independently'}. Choose other variables, or fewer."
            )
        return np.linalg.inv(inverse).astype(float)

    def covariance(
        self, variables: Any, *, observations: int | None = None, variance: float | None = None
    ) -> Matrix:
        """Of a fit that minimizes a sum of squared residuals.

        Give the `variance` of a residual, or the number of `observations` to estimate it from.
        """
        if (observations is None) == (variance is None):
            raise InputError(
                "Give either observations, the number of residuals, or their variance, which is 1"
                " if each is divided by its standard deviation."
            )
        squares = self._system.answer.objective
        if self._system.answer.sign < 0 or not self._system.kkt.is_minimum:
            raise InputError("A covariance needs a minimum of a sum of squares, and this is none.")
        if variance is None:
            fitted = self._system.kkt.degrees_of_freedom()
            if not (isinstance(observations, Real) and fitted < observations < math.inf):
                raise InputError(
                    f"The fit has {fitted} degrees of freedom, so observations must be a larger"
                    f" number, not {observations!r}."
                )
            if squares < 0:
                raise InputError(f"The objective is {squares:g}, so it is no sum of squares.")
            variance = squares / (observations - fitted)
        elif not (isinstance(variance, Real) and 0 < variance < math.inf):
            raise InputError(f"The variance must be a positive number, not {variance!r}.")
        return 2 * variance * self.inverse_reduced_hessian(variables)

    def _check(self, parameters: list[Any]) -> None:
        unused = [each for each in parameters if id(each) not in self._parameters.values]
        for each in unused:
            is_variable = hasattr(each, "fixed")
            if id(each) in self._system.columns or (is_variable and not each.fixed):
                raise InputError(f"Variable {_named(each)} was not fixed in the solve.")
            if not is_variable and not _is_mutable(each):
                raise InputError(
                    f"{_named(each)} is neither a fixed variable nor a Param with mutable=True."
                )
        if unused:
            warn(f"The solved model does not depend on {listed(unused)}.")

    def _perturbation(self, steps: list[tuple[Any, float]]) -> Vector:
        total = self._system.kkt.shift(np.zeros(self._system.kkt.constraints))
        for parameter, step in steps:
            if step and id(parameter) in self._parameters.values:
                if id(parameter) not in self._perturbations:
                    self._perturbations[id(parameter)] = self._measure(parameter)
                unit = self._perturbations[id(parameter)]
                total[unit.places] += step * unit.slopes
        return total

    def _measure(self, parameter: Any) -> _Perturbation:
        slopes, is_accurate = self._system.kkt.perturbation(
            partial(self._parameters.problem, parameter), self._parameters.values[id(parameter)]
        )
        if not np.isfinite(slopes).all():
            raise InputError(f"The model has no derivative by {_named(parameter)} at its value.")
        if not is_accurate:
            warn(f"The model is not smooth in {_named(parameter)}: its derivatives are inexact.")
        return _Perturbation(slopes.nonzero()[0], slopes[slopes != 0])


class Linearization:
    """The backend's KKT system with the model's signs and names. It warns of what fails."""

    def __init__(self, solved: Solved) -> None:
        translation = solved.translation
        problem = translation.model.problem(solved.data)
        weight = math.copysign(1.0, solved.options.obj_scaling_factor)
        self.kkt = kkt = backend.Sensitivity(problem, solved.solution, weight)
        self.answer = translation.model.answer(solved.solution)
        self.columns = {id(each): index for index, each in enumerate(translation.variables)}
        self._model, self._solution, names = translation.model, solved.solution, problem.names
        self._variables = _with_added(translation.variables, problem.start.size, names.variable)
        self._rows = _with_added(translation.constraints, kkt.constraints, names.constraint)
        self._rows += self._variables
        if weak := _marked(self._rows, kkt.is_weakly_active):
            warn(
                f"Strict complementarity fails: {listed(weak)} would be on a bound with a"
                " multiplier of 0. The derivatives may hold for a change in one direction only."
            )
        if kkt.is_dependent.any():
            warn(
                "The active constraints and bounds are not independent, so the multipliers of"
                f" {listed(_marked(self._rows, kkt.is_dependent))} are not unique."
            )
        if undetermined := _marked(self._variables, kkt.is_undetermined):
            warn(
                f"The solution is not unique in {listed(undetermined)}: the reduced Hessian is"
                " singular. Their derivatives are one choice among many."
            )
        if not kkt.is_minimum:
            warn("The reduced Hessian is indefinite, so the point is stationary but not optimal.")

    def change(self, perturbation: Vector, cause: str) -> backend.Change:
        if (change := self.kkt.change(perturbation)) is None:
            involved = _marked(self._rows, self.kkt.is_dependent)
            involved += _marked(self._variables, self.kkt.is_undetermined)
            raise InputError(
                f"The solution has no derivative by {cause}: any change makes it jump, or changes"
                f" which constraints are active. Look at {listed(involved)}."
            )
        return change

    def derivatives(self, change: backend.Change) -> Answer:
        """An answer is linear in its solution."""
        of_rows, of_bounds = np.split(change.multipliers, [self.kkt.constraints])
        slopes = replace(
            self._solution,
            x=change.x + 0.0,
            objective=float(change.objective),
            constraint_multipliers=of_rows,
            bound_multipliers=of_bounds,
        )
        return self._model.answer(slopes)

    def estimate(self, change: backend.Change) -> Answer:
        old, step = self.answer, self.derivatives(change)
        names = "x", "objective", "duals", "reduced_costs"
        return replace(old, **{name: getattr(old, name) + getattr(step, name) for name in names})

    def crossed(self, change: backend.Change) -> list[Any]:
        if crossed := _marked(self._rows, self.kkt.crossed(change)):
            warn(
                f"The estimate crosses or leaves a bound of {listed(crossed)}, and is not valid"
                " beyond that point. Solve again at the new values."
            )
        return crossed

    def inverse_reduced_hessian(self, variables: list[Any]) -> tuple[Matrix, list[Any]]:
        """With those of the variables that cannot move."""
        for each in variables:
            if id(each) not in self.columns:
                raise InputError(f"{_named(each)} is not a free variable of the solved model.")
        columns = np.array([self.columns[id(each)] for each in variables], np.intp)
        if undetermined := _marked(variables, self.kkt.is_undetermined[columns]):
            raise InputError(
                f"The model does not determine {listed(undetermined)}: the reduced Hessian is"
                " singular. Fix one of them, or add data."
            )
        inverse, is_fixed = self.kkt.inverse_reduced_hessian(columns)
        return self.answer.sign * inverse + 0.0, _marked(variables, is_fixed)


def warn(message: str) -> None:
    """At the user's line, so that Python does not take it for one that it has shown already."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(("regqn.", "pyomo.")):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def listed(components: Sequence[Any], most: int = 5) -> str:
    more = f" and {len(components) - most} more" if len(components) > most else ""
    return ", ".join(map(_named, components[:most])) + more or "the model's constraints"


def _named(component: Any) -> str:
    return repr(getattr(component, "name", component))


def _marked(components: Sequence[Any], marks: Mask) -> list[Any]:
    found = (components[index] for index in np.flatnonzero(marks).tolist())
    return list({each if type(each) is _Added else id(each): each for each in found}.values())


def _with_added(components: list[Any], count: int, name: Callable[[int], str]) -> list[Any]:
    return [*components, *(_Added(name(index)) for index in range(len(components), count))]


def _by_component(components: Sequence[Any], numbers: Vector) -> Any:
    return ComponentMap(zip(components, numbers.tolist(), strict=False))


def _is_mutable(leaf: Any) -> bool:
    return (
        hasattr(leaf, "is_parameter_type") and leaf.is_parameter_type() and not leaf.is_constant()
    )


def _is_container(item: Any) -> bool:
    if hasattr(item, "is_indexed"):
        return bool(item.is_indexed())
    return isinstance(item, Iterable) and not isinstance(item, str)


def _expanded(item: Any) -> list[Any]:
    if not _is_container(item):
        return [item]
    members = item.values() if hasattr(item, "values") else item
    return [leaf for member in members for leaf in _expanded(member)]


def _assignments(values: Any) -> Iterator[tuple[Any, float]]:
    """An indexed component takes one number for all its entries, or a mapping by index."""
    is_mapping = isinstance(values, Mapping)
    try:
        pairs = [(key, new) for key, new in (values.items() if is_mapping else values)]
    except (TypeError, ValueError):
        raise InputError("Give the new values as pairs, such as [(model.price, 2.5)].") from None
    for key, new in pairs:
        if _is_container(key) and hasattr(new, "items"):
            yield from _assignments([(key[index], each) for index, each in new.items()])
            continue
        number = value(new, exception=False) if hasattr(new, "is_expression_type") else new
        if not (isinstance(number, Real) and math.isfinite(number)):
            raise InputError(f"The new value of {_named(key)} must be a number, not {new!r}.")
        yield from ((leaf, float(number)) for leaf in _expanded(key))

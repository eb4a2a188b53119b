"""What a search tells the driver and the stopping test about a point, in the user's units."""

from collections.abc import Callable
from dataclasses import dataclass

from regqn_backend.evaluation.point import Point
from regqn_backend.problem import Vector


@dataclass(slots=True)
class LastStep:
    """The step that led to an iterate. `result.Progress` explains its fields."""

    length: float
    parameter: float
    primal_share: float = 1.0
    dual_share: float = 1.0
    regularization: float = 0.0
    trials: int = 1
    is_restoration: bool = False
    attempt: str = ""


@dataclass(slots=True)
class ConstraintState:
    """The general constraints at a point."""

    violations: Vector
    gaps: Vector  # from the bound that a constraint's multiplier acts on; 0 if it has no multiplier
    multipliers: Vector
    terms: Callable[[Vector], Vector]  # sizes s -> Σⱼ |Jᵢⱼ| sⱼ + |limit|
    steepest: Callable[[], Vector]  # maxⱼ |Jᵢⱼ|, read at the start for Ipopt's scaling
    rounding: Callable[[], Vector | float] = float  # what huge multipliers hide in the gradient
    noise: Vector | None = None  # how far each value may be off, once that is measured


@dataclass(slots=True)
class Iterate:
    """A search may subclass it to carry more."""

    objective: Point
    gradient: Vector  # of the Lagrangian, without the bounds' multipliers
    optimality: float  # the largest entry of that gradient's projection; NaN if unknown
    # (sizes s, enough) -> |∇f| + |J|ᵀ|y| + |H| s, or a lower estimate of it. A search that pays
    # for a closer estimate may stop once every entry has reached `enough`.
    terms: Callable[[Vector, Vector], Vector]
    last_step: LastStep | None = None  # None if no step led here
    violation: float = 0.0  # the largest of `constraints.violations`
    constraints: ConstraintState | None = None
    differenced: bool = False  # then it proves nothing until `error` is known
    error: Vector | None = None  # how far each entry of `gradient` may be off, once measured
    noise: float = 0.0  # the deviation of the objective's values, once measured
    # Its multipliers are an interior-point method's, and so are small rather than 0 on bounds that
    # are nearly active. That is the best to be had where no active set can be told.
    is_interior: bool = False
    passes: bool = False  # the driver has found that the stopping test holds

    @property
    def x(self) -> Vector:
        return self.objective.x

    @property
    def is_provisional(self) -> bool:
        return self.differenced and self.error is None

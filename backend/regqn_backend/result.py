"""What the backend reports during a run and after it.

Multipliers follow CasADi: ∇f + Jᵀ constraint_multipliers + bound_multipliers = 0. They are
positive at an upper bound, negative at a lower one, and exactly 0 where nothing is active.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Literal, TypeAlias

import numpy as np

from regqn_backend.problem import Vector
from regqn_backend.status import Status
from regqn_backend.warm_start import WarmStart


def _no_rows() -> Vector:
    return np.empty(0)


@dataclass
class Counts:
    """Calls of user code. A call that returns a value and a gradient counts as one of each."""

    objective: int = 0
    gradient: int = 0
    constraints: int = 0
    jacobian: int = 0  # matrices and transpose products
    objective_seconds: float = 0.0  # values and gradients
    constraint_seconds: float = 0.0

    @property
    def seconds(self) -> float:
        return self.objective_seconds + self.constraint_seconds


@dataclass
class Solution:
    """A point with its own values and multipliers. What could not be evaluated is NaN."""

    x: Vector
    objective: float
    gradient: Vector
    bound_multipliers: Vector
    optimality: float  # largest entry of the projected gradient of the Lagrangian
    violation: float = 0.0  # largest violation of a constraint
    constraint_values: Vector = field(default_factory=_no_rows)
    constraint_multipliers: Vector = field(default_factory=_no_rows)
    lagrangian_gradient: Vector | None = None  # with all multipliers; None if no run began


def with_multipliers(saved: WarmStart | None, solution: Solution) -> WarmStart:
    multipliers = solution.constraint_multipliers
    fields = (
        vars(saved)
        if saved
        else dict.fromkeys(("steps", "changes"), np.empty((0, solution.x.size)))
    )
    return WarmStart(**{**fields, "multipliers": multipliers.copy() if multipliers.size else None})


@dataclass(slots=True)
class Progress:
    """The start (iteration 0) or an accepted step. Valid only during the callback."""

    iteration: int
    evaluations: int
    objective: float
    optimality: float
    violation: float
    step_norm: float
    parameter: float  # the μ, radius or step length that gave this step
    solution: Callable[[], Solution]  # built on request, as it costs several passes over x
    primal_share: float = 1.0  # of the full step that x took
    dual_share: float = 1.0  # and that the multipliers took
    regularization: float = 0.0  # δ_w, which the inertia correction has added to the Hessian
    trials: int = 1  # of the line search
    is_restoration: bool = False  # the step has sought feasibility alone
    attempt: str = ""  # its name, if this is the first step of one
    save: Callable[[], WarmStart | None] | None = None  # the search's own, which the run changes

    def warm_start(self) -> WarmStart:
        """A copy of all that a later run needs to go on from here."""
        return with_multipliers(self.save() if self.save else None, self.solution()).copy()


# A true return value stops the run with Status.STOPPED.
Callback: TypeAlias = Callable[[Progress], bool | None]


@dataclass(frozen=True)
class Conflict:
    """One bound, of a constraint or of a variable, among those that cannot hold together."""

    kind: Literal["constraint", "variable"]
    index: int  # in the user's constraints or variables
    name: str
    side: Literal["lower", "upper"]  # for an equality, the side that has to give way
    bound: float
    relaxation: float  # how far this bound alone must move outward, to first order


@dataclass
class Outcome:
    """How a run ended, before the counts and times are added."""

    status: Status
    detail: str  # the particulars, with the user's names
    solution: Solution
    warm_start: WarmStart | None = None
    feasible: bool | None = None  # by the stopping test; None leaves it to the violation
    conflicts: tuple[Conflict, ...] = ()


@dataclass
class Result:
    """`status` says why the run ended, and `solution` how good the point is."""

    status: Status
    message: str
    solution: Solution
    feasible: bool  # the constraints hold as well as success would need
    iterations: int
    counts: Counts
    seconds: float
    warm_start: WarmStart | None = None  # None if the method has no pairs to carry
    conflicts: tuple[Conflict, ...] = ()  # if it is infeasible; the most telling first

    @property
    def success(self) -> bool:
        return self.status.is_success

    @classmethod
    def without_a_run(
        cls, status: Status, message: str, start: Vector, constraints: int
    ) -> "Result":
        """For a problem that is not evaluated at all."""
        unknown, values = np.full(start.size, math.nan), np.full(constraints, math.nan)
        solution = Solution(start, math.nan, unknown, unknown, math.nan, math.inf, values, values)
        return cls(status, message, solution, False, 0, Counts(), 0.0)

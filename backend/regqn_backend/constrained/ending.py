"""How an attempt ends."""

from collections.abc import Generator
from enum import Enum, auto
from typing import NamedTuple, TypeAlias

from regqn_backend.constrained.iterate import ConstrainedIterate
from regqn_backend.constrained.standard_form.model import Evaluation
from regqn_backend.problem import Vector


class Reason(Enum):
    DROPPED = auto()  # Newton's steps have ceased to contract
    STALLED = auto()
    INFEASIBLE = auto()
    # The search ends an attempt for these.
    FEASIBLE = auto()  # that is all that it was for
    RUNAWAY = auto()
    SETTLED = auto()  # further steps could only gain what rounding or differences hide


class Infeasibility(NamedTuple):
    """Multipliers for which the weighted violation is positive, and has no way down."""

    point: ConstrainedIterate
    multipliers: Vector
    bound_multipliers: Vector  # those of the variables' bounds that it needs
    is_linear: bool  # then no point at all is feasible


class Ending(NamedTuple):
    reason: Reason
    point: ConstrainedIterate | None = None  # from which another attempt does best to go on
    evidence: Infeasibility | None = None
    far: Evaluation | None = None  # where a runaway has led


Steps: TypeAlias = Generator[ConstrainedIterate, None, Ending]

"""The one loop. A method is a step, which proposes, and a control, which judges."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from regqn_backend.curvature.objective import ObjectiveHessian
from regqn_backend.evaluation.box import Box
from regqn_backend.evaluation.point import Oracle, Point
from regqn_backend.options.declarations import Options
from regqn_backend.problem import Vector
from regqn_backend.warm_start import WarmStart


@dataclass(slots=True)
class Proposal:
    """A trial point. `step` may be a buffer that the next proposal overwrites."""

    x: Vector
    step: Vector
    length: float  # ‖step‖₂
    slope: float  # gᵀstep
    predicted: float  # the decrease that the step's model expects
    steepest: float  # ‖g‖‖step‖, the largest decrease that a linear model could expect
    clipped: bool = False  # a bound has bent the step
    region_norm: float | None = None  # the step in a trust region's norm, if not Euclidean

    @property
    def descends(self) -> bool:
        return -math.inf < self.slope < 0


class Step(ABC):
    @abstractmethod
    def prepare(self, point: Point) -> None:
        """Called once at each iterate, before its first trial."""

    @abstractmethod
    def compute(self, parameter: float) -> Proposal | None:
        """The trial for the control's parameter, or None if the model has none."""

    def learn(self, origin: Point, trial: Point, proposal: Proposal) -> None:
        """Takes in an accepted step, which the opening may have proposed."""
        return

    def reject(self, trial: Point, proposal: Proposal) -> None:
        """Takes in a rejected trial. Reading its gradient may cost an evaluation."""
        return

    def offer_diagonal(self, entries: Vector) -> None:
        """Takes in a guess at the Hessian's diagonal."""
        return

    def save(self) -> WarmStart | None:
        """What a later solve can start from. Further steps overwrite it."""
        return None

    def restore(self, warm_start: WarmStart) -> bool:
        """Takes in an earlier solve's pairs; returns whether it kept any."""
        return False


class Control(ABC):
    parameter: float  # μ, a radius or a step length
    exhausted = False  # no further trial from this point can help
    fallback: "Move | None" = None  # an earlier trial to accept once exhausted

    @abstractmethod
    def begin(self, point: Point) -> None:
        """Called once at each iterate, before its first trial."""

    @abstractmethod
    def admits(self, proposal: Proposal | None) -> bool:
        """Whether the proposal is worth an evaluation. If not, moves on to the next parameter."""

    @abstractmethod
    def accepts(self, trial: Point, proposal: Proposal) -> bool:
        """Judges the trial and picks the next parameter. Never accepts an unusable point."""


@dataclass(frozen=True)
class Setup:
    """What a method is built from."""

    size: int
    options: Options
    oracle: Oracle
    box: Box
    hessian: ObjectiveHessian | None = None  # if the model knows it
    units: Vector | None = None  # the oracle's variables are the model's divided by these


@dataclass
class Strategy:
    step: Step
    control: Control
    opening: "Strategy | None" = None  # takes the first step, when nothing is known of the scale


class Move(NamedTuple):
    point: Point
    proposal: Proposal
    parameter: float


def descend(strategy: Strategy, oracle: Oracle, point: Point) -> Iterator[Move]:
    """Yields each accepted step, and ends when none can be found. The caller decides to stop."""
    opening, strategy.opening = strategy.opening, None
    move = _search(opening, oracle, point) if opening else None
    del opening  # frees its vectors
    while move := move or _search(strategy, oracle, point):
        yield move
        strategy.step.learn(point, move.point, move.proposal)
        point, move = move.point, None


def _search(strategy: Strategy, oracle: Oracle, point: Point) -> Move | None:
    step, control = strategy.step, strategy.control
    step.prepare(point)
    control.begin(point)
    while not control.exhausted:
        parameter = control.parameter
        proposal = step.compute(parameter)
        if not control.admits(proposal) or proposal is None:
            continue
        trial = oracle.evaluate(proposal.x)
        if control.accepts(trial, proposal):
            return Move(trial, proposal, parameter)
        step.reject(trial, proposal)
    return control.fallback

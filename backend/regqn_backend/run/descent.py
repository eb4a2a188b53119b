"""One descent of the loop on a problem with at most bounds, and the signs that it shows."""

from collections import deque
from collections.abc import Iterator
from dataclasses import replace

from regqn_backend.controls.decrease import ROUNDING_LEVEL
from regqn_backend.evaluation.noise import SmoothedOracle
from regqn_backend.evaluation.point import Point
from regqn_backend.linear.vectors import dot, largest
from regqn_backend.loop import Move, Setup, descend
from regqn_backend.methods import build_strategy
from regqn_backend.problem import Vector
from regqn_backend.run.stagnation import Stagnation
from regqn_backend.run.units import Rescaled
from regqn_backend.warm_start import WarmStart

RECENT = 3  # steps over which the rate of convergence is taken, as single ones are erratic
FAST = 1e-2  # the share of the gradient that those may leave, so that each gains most of a digit
FEW_VARIABLES = 10  # with a pair for each it is superlinear, whatever the last steps did
EXACT = 1e-9  # of each variable's size: a shorter step is not worth an evaluation
FIRST_SUSPICION = 2  # odd steps before noise is measured. One can be the function's own shape.
IDLE_STEPS = 8  # without a record count as one odd step; the nonmonotone rule allows fewer


class Descent:
    """An iterator over the accepted steps, with the values as the user's function gave them."""

    def __init__(
        self,
        setup: Setup,
        start: Point,
        patience: int,
        pairs: WarmStart | None = None,
        noise: float | None = None,
        units: Vector | None = None,
    ) -> None:
        """The method sees values that are smoothed within `noise`, and variables in `units`."""
        box, seen = setup.box, start
        self._smoothed = None if noise is None else SmoothedOracle(setup.oracle, start, noise)
        if self._smoothed:
            setup, seen = replace(setup, oracle=self._smoothed), self._smoothed.iterate
        self._rescaled = None if units is None else Rescaled(setup.oracle, box, units)
        if self._rescaled:
            setup = replace(
                setup, oracle=self._rescaled, box=self._rescaled.box, units=self._rescaled.units
            )
            seen, pairs = (
                self._rescaled.convert(seen),
                pairs and self._rescaled.convert_pairs(pairs),
            )
        self._strategy = build_strategy(setup)
        if pairs is not None and self._strategy.step.restore(pairs):
            self._strategy.opening = None
        self._moves = descend(self._strategy, setup.oracle, seen)
        self.is_smoothed = noise is not None
        self.units = units
        self.steps = 0
        self.stalled = False
        self.move: Move | None = None  # the latest
        self.previous_value = self._value = start.value
        self.optimality = box.optimality(start.x, start.gradient)
        self._box = box
        self._stagnation = Stagnation(patience)
        self._recent = deque([self.optimality], maxlen=RECENT + 1)
        self._odd_steps, self._suspicion = 0, FIRST_SUSPICION

    def __iter__(self) -> Iterator[Move]:
        return self

    def __next__(self) -> Move:
        self.move = None  # the next proposal overwrites its step
        move = None if self.stalled else next(self._moves, None)
        if move is None:
            self.stalled = True
            raise StopIteration
        if self._rescaled:
            move = self._rescaled.restore(move)
        if self._smoothed:
            move = move._replace(point=self._smoothed.accept(move.point))
        point = move.point
        self.steps += 1
        self.move, self.previous_value, self._value = move, self._value, point.value
        self.optimality = self._box.optimality(point.x, point.gradient)
        self._recent.append(self.optimality)
        self.stalled = self._stagnation.has_set_in(point.value, self.optimality)
        return move

    def save(self) -> WarmStart | None:
        """What a later descent can start from. Further steps of this one overwrite it."""
        pairs = self._strategy.step.save()
        return self._rescaled.restore_pairs(pairs) if self._rescaled and pairs else pairs

    def offer_diagonal(self, entries: Vector) -> None:
        """A guess at the Hessian's diagonal, in the user's units."""
        rescaled = self._rescaled
        self._strategy.step.offer_diagonal(entries * rescaled.units**2 if rescaled else entries)

    def promises_digits(self, sizes: Vector) -> bool:
        """Whether it converges fast, and the next step would still change x."""
        recent, move = self._recent, self.move
        fast = sizes.size <= FEW_VARIABLES or min(recent) <= FAST * recent[0]
        if move is None or not fast:
            return False
        # The gradient falls faster than the steps do, as it hardly shows the flat directions.
        return largest(move.proposal.step / sizes) * recent[-1] ** 0.5 > EXACT * recent[-2] ** 0.5

    def suspects_noise(self) -> bool:
        """Call it after each step. Each alarm needs twice as many odd steps as the last."""
        idle = self._stagnation.idle
        self._odd_steps += (idle > 0 and idle % IDLE_STEPS == 0) or self._values_deny_slopes()
        if self._odd_steps < self._suspicion:
            return False
        self._odd_steps, self._suspicion = 0, 2 * self._suspicion
        return True

    def _values_deny_slopes(self) -> bool:
        """Unless a step has an inflection, its change in value lies between its two slopes."""
        if self.move is None or self.is_smoothed:
            return False
        point, proposal, _ = self.move
        rise, first = point.value - self.previous_value, proposal.slope
        if first < rise < 0:
            return False
        last = dot(point.gradient, proposal.step)
        margin = -first / 2 + ROUNDING_LEVEL * abs(point.value)
        return not min(first, last) - margin <= rise <= max(first, last) + margin

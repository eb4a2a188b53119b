"""One descent of the loop on a problem with at most bounds, and the signs that it is over."""

from collections import deque
from collections.abc import Iterator

from regqn_backend.evaluation.noise import SmoothedOracle
from regqn_backend.evaluation.point import Oracle, Point
from regqn_backend.loop import Move, Strategy, descend
from regqn_backend.run.stagnation import Stagnation

RECENT = 3  # steps over which the rate of convergence is taken, as single ones are erratic


class Descent:
    """An iterator over the accepted steps, with the values as the user's function gave them."""

    def __init__(self, strategy: Strategy, oracle: Oracle, start: Point, patience: int) -> None:
        self.strategy = strategy
        self.stagnation = Stagnation(patience)
        self.steps = 0
        self.stalled = False
        self.point = start
        self.previous_value = start.value
        self.move: Move | None = None
        self.optimalities: deque[float] = deque(maxlen=RECENT + 1)
        self.smoothed = oracle if isinstance(oracle, SmoothedOracle) else None
        self._moves = descend(strategy, oracle, self.smoothed.iterate if self.smoothed else start)

    def __iter__(self) -> Iterator[Move]:
        return self

    def __next__(self) -> Move:
        self.move = None  # the next proposal overwrites its step
        move = next(self._moves)
        if self.smoothed:
            move = move._replace(point=self.smoothed.accept(move.point))
        self.steps += 1
        self.previous_value, self.point, self.move = self.point.value, move.point, move
        return move

"""The regularized step (B + μI)d = −g on a compact form (Kanzow and Steck, section 4)."""

from collections.abc import Callable

from regqn_backend.compact import CompactForm
from regqn_backend.loop import Proposal, Setup
from regqn_backend.pairs import PairStore
from regqn_backend.point import Point
from regqn_backend.steps.limited_memory import LimitedMemoryStep


class RegularizedStep(LimitedMemoryStep):
    """On a face of the box it solves with the free rows and columns of B + μI."""

    def __init__(
        self,
        setup: Setup,
        formula: Callable[[PairStore, float], CompactForm],
        keeps_every_pair: bool = False,
    ) -> None:
        super().__init__(setup)
        self.keeps_every_pair = keeps_every_pair
        self._formula = formula

    def prepare(self, point: Point) -> None:
        super().prepare(point)
        self._form = self._formula(self.pairs, self.gamma)
        self._gram = self.pairs.gram
        if self.held.size:
            columns = self.pairs.vectors.take(self.held, axis=1)
            self._gram = self._gram - columns @ columns.T

    def compute(self, parameter: float) -> Proposal | None:
        weights = self.products
        if self.pairs.count:
            solved = self._form.shifted_weights(self._gram, self.products, parameter)
            if solved is None:
                return None
            weights = solved
        proposal = self.propose(-1 / (self.gamma + parameter), weights)
        # Equation (7)
        proposal.predicted = (parameter * proposal.length * proposal.length - proposal.slope) / 2
        return proposal

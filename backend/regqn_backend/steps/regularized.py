"""The regularized step (B + μI)d = −g (Kanzow and Steck, section 4; Sugimoto and Yamashita)."""

from collections.abc import Callable

from regqn_backend.curvature.compact import SecantForm, ShiftedForm
from regqn_backend.curvature.pairs import PairStore
from regqn_backend.evaluation.point import Point
from regqn_backend.loop import Proposal, Setup
from regqn_backend.steps.limited_memory import LimitedMemoryStep


class RegularizedStep(LimitedMemoryStep):
    """On a face of the box it solves with the free rows and columns of B + μI."""

    def __init__(
        self,
        setup: Setup,
        formula: Callable[[PairStore, float], ShiftedForm],
        keeps_every_pair: bool = False,
    ) -> None:
        super().__init__(setup)
        self.keeps_every_pair = keeps_every_pair
        self._formula = formula

    def prepare(self, point: Point) -> None:
        super().prepare(point)
        self._form = self._formula(self.pairs, self.gamma)

    def compute(self, parameter: float) -> Proposal | None:
        if not self.pairs.count:
            return self.propose_shifted(parameter, self.products)
        weights = self._form.shifted_weights(self.gram, self.products, parameter)
        return None if weights is None else self.propose_shifted(parameter, weights)


class RepairedSecantStep(RegularizedStep):
    """Sugimoto and Yamashita's Algorithm 2.2, with the devices of their section 4."""

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup, SecantForm, keeps_every_pair=True)
        self._uses_rejected = setup.options.rejected_pairs

    def compute(self, parameter: float) -> Proposal | None:
        proposal = super().compute(parameter)
        if proposal:
            proposal.predicted = -proposal.slope / 2  # the model in (2.2) includes μ
        return proposal

    def scale_for(self, curvature: float, change_norm: float) -> float | None:
        """The safeguard on γ: a curvature below the threshold counts as the threshold."""
        return super().scale_for(max(curvature, self._min_curvature), change_norm)

    def reject(self, trial: Point, proposal: Proposal) -> None:
        if self._uses_rejected and trial.is_usable():
            self.learn_rejected(trial, proposal)

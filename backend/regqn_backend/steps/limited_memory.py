"""What the steps on a pair store share: learning pairs at two passes an accepted step."""

import numpy as np

from regqn_backend.loop import Proposal, Setup, Step
from regqn_backend.pairs import PairStore
from regqn_backend.point import Point
from regqn_backend.problem import Indices, Vector
from regqn_backend.vectors import TINY, dot, norm
from regqn_backend.warm_start import WarmStart

# A recurrence that has lost more than this is replaced by a pass over the store.
RECURRENCE_ACCURACY = 1e-8


class LimitedMemoryStep(Step):
    """Proposes d = factor * g + Vᵀ weights, and keeps V g and γ up to date.

    The two passes are Vᵀ weights and V g₊. The new pair's Gram entries follow from them:
    V s = factor * V g + (V Vᵀ) weights and V y = V g₊ − V g (Kanzow and Steck, section 4.1.1).
    """

    keeps_every_pair = False  # an update that may be indefinite needs no cautious rule

    def __init__(self, setup: Setup) -> None:
        self.pairs = PairStore(setup.size, setup.options.memory)
        self.gamma = 1.0
        self.point: Point
        self.products = np.empty(0)  # V g
        self.gradient_norm = 0.0
        self.held: Indices = np.empty(0, np.intp)  # variables that must not move; g is 0 there
        self._min_curvature = setup.options.min_curvature
        self._projected: Point | None = None  # the point that `products` belongs to
        self._step = np.empty(setup.size)
        self._change = np.empty(setup.size)
        self._last: tuple[Proposal, float, Vector] | None = None

    def prepare(self, point: Point) -> None:
        self.point = point
        self.gradient_norm = norm(point.gradient)
        if self._projected is not point:
            self.products, self._projected = self.pairs.products(point.gradient), point

    def restart(self) -> None:
        """Forgets the pairs, and keeps γ."""
        self.pairs.clear()
        self.products, self._last = np.empty(0), None

    def propose(self, factor: float, weights: Vector) -> Proposal:
        """The proposal of a linear model; a subclass corrects `predicted`."""
        self.pairs.combine(weights, factor, self.point.gradient, self._step)
        if self.held.size:
            self._step[self.held] = 0
        return self.offer(self._step, factor, weights)

    def propose_shifted(self, mu: float, weights: Vector) -> Proposal:
        """The solution of (B + μI)d = −g, with the decrease (7) of the model B."""
        proposal = self.propose(-1 / (self.gamma + mu), weights)
        proposal.predicted = (mu * proposal.length * proposal.length - proposal.slope) / 2
        return proposal

    def offer(self, step: Vector, factor: float, weights: Vector) -> Proposal:
        """As `propose`, for a step that is already formed."""
        point = self.point
        length, slope = norm(step), dot(point.gradient, step)
        proposal = Proposal(
            point.x + step, step, length, slope, -slope, self.gradient_norm * length
        )
        self._last = None if self.held.size else (proposal, factor, weights)
        return proposal

    def has_curvature(self, curvature: float, change_norm: float) -> bool:
        """The cautious rule (23), on sᵀy and ‖y‖ of a pair with ‖s‖ = 1."""
        return curvature >= self._min_curvature

    def scale_for(self, curvature: float, change_norm: float) -> float | None:
        """The γ that such a pair gives, or None if it fails the cautious rule."""
        if not (curvature > TINY and self.has_curvature(curvature, change_norm)):
            return None
        gamma = change_norm / curvature * change_norm
        return gamma if TINY < gamma < 1 / TINY else None

    def learn(self, origin: Point, trial: Point, proposal: Proposal) -> None:
        step_products = self._step_products(proposal)
        change = np.subtract(trial.gradient, origin.gradient, out=self._change)
        products = self.pairs.products(trial.gradient)
        change_products = products - self.products if self._projected is origin else None
        self.add_pair(proposal.step, change, proposal.length, step_products, change_products)
        self.track(trial, products)

    def track(self, point: Point, products: Vector) -> None:
        """Completes the point's V g, which may date from before the newest pair."""
        vectors, row = self.pairs.vectors, 2 * self.pairs.newest
        if len(products) < len(vectors):
            products = np.append(products, (0.0, 0.0))
        if len(vectors):
            products[row] = dot(vectors[row], point.gradient)
            products[row + 1] = dot(vectors[row + 1], point.gradient)
        self.products, self._projected = products, point

    def add_pair(
        self,
        step: Vector,
        change: Vector,
        length: float,
        step_products: Vector | None = None,
        change_products: Vector | None = None,
    ) -> int | None:
        """Applies the cautious rule and updates γ. Returns the pair's row if it is stored."""
        change_norm = norm(change)
        if not (TINY < length < 1 / TINY and change_norm * TINY < length):
            return None  # its Gram entries would overflow
        gamma = self.scale_for(dot(step, change) / length / length, change_norm / length)
        if gamma is not None:
            self.gamma = gamma
        elif not self.keeps_every_pair:
            return None
        if change_norm < RECURRENCE_ACCURACY * self.gradient_norm:
            change_products = None  # V g₊ − V g has cancelled
        self._projected = None
        return self.pairs.add(step, change, length, step_products, change_products)

    def _step_products(self, proposal: Proposal) -> Vector | None:
        """V s by the recurrence, or None if it takes a pass."""
        last, self._last = self._last, None
        if last is None or last[0] is not proposal or not self.pairs.count:
            return None
        _, factor, weights = last
        products = self.pairs.gram @ weights
        products += factor * self.products
        squared = factor * proposal.slope + dot(weights, products)
        return self.checked(products, proposal, squared - proposal.length * proposal.length)

    def checked(self, products: Vector, proposal: Proposal, residual: float) -> Vector | None:
        """V s, if it reproduces sᵀs = factor * gᵀs + weightsᵀ(V s) to a small residual."""
        accurate = abs(residual) <= RECURRENCE_ACCURACY * proposal.length * proposal.length
        return products if accurate else None

    def save(self) -> WarmStart | None:
        return self.pairs.save()

    def restore(self, warm_start: WarmStart) -> bool:
        for step, change in warm_start.pairs():
            self.add_pair(step, change, norm(step))
        return self.pairs.count > 0

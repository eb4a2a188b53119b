"""What the steps on a pair store share: learning pairs at two passes an accepted step."""

import math

import numpy as np

from regqn_backend.curvature.pairs import PairStore
from regqn_backend.evaluation.point import Point
from regqn_backend.linear.vector_reuse import VectorPool
from regqn_backend.linear.vectors import LONG, TINY, dot, largest, norm, row_products
from regqn_backend.loop import Proposal, Setup, Step
from regqn_backend.problem import Indices, Matrix, Vector
from regqn_backend.steps.sparse_changes import ClippedProposal, EditedPoint
from regqn_backend.warm_start import WarmStart

# A recurrence that has lost more than this is replaced by a pass over the store.
RECURRENCE_ACCURACY = 1e-8
CLEAR = 1e-4  # a difference above this share of its terms has lost few digits
MODERATE = 1e-50  # between this and its reciprocal, no test on a pair can overflow
MILD_CUT = 0.1  # a step that the bounds cut to less than this inherits too much of its error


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
        self.normals: Matrix | None = None  # orthonormal; nor must x move along these
        self.gram: Matrix = self.pairs.gram  # in the directions that are left
        self._min_curvature = setup.options.min_curvature
        self._projected: Point | None = None  # the point that `products` belongs to
        self._pool = VectorPool(setup.size)
        self._step = np.empty(setup.size)
        self._change = np.empty(setup.size)
        self._last: tuple[Proposal, float, Vector] | None = None

    def prepare(self, point: Point) -> None:
        self.point = point
        self.gradient_norm = point.gradient_norm
        if self._projected is not point:
            self.products, self._projected = self._gradient_products(point), point
        self.gram = self.pairs.gram
        if self.held.size:
            columns = self.pairs.vectors.take(self.held, axis=1)
            self.gram = self.gram - columns @ columns.T
        if self.normals is not None:
            across = self.pairs.vectors @ self.normals.T
            self.gram = self.gram - across @ across.T

    def _gradient_products(self, point: Point) -> Vector:
        products = None
        if isinstance(point, EditedPoint) and point.source is self._projected:
            # Taking out entries far larger than the rest would leave their rounding behind.
            is_mild = RECURRENCE_ACCURACY * largest(point.edit.values) < self.gradient_norm
            products = self.pairs.amend(self.products, *point.edit) if is_mild else None
        return self.pairs.products(point.gradient) if products is None else products

    def restart(self) -> None:
        """Forgets the pairs, and keeps γ."""
        self.pairs.clear()
        self.products, self.gram, self._last = np.empty(0), self.pairs.gram, None

    def propose(self, factor: float, weights: Vector) -> Proposal:
        """The proposal of a linear model; a subclass corrects `predicted`."""
        self.pairs.combine(weights, factor, self.point.gradient, self._step)
        if self.held.size:
            self._step[self.held] = 0
        if self.normals is not None:
            self._step -= (self.normals @ self._step) @ self.normals
        return self.offer(self._step, factor, weights)

    def propose_shifted(self, mu: float, weights: Vector) -> Proposal:
        """The solution of (B + μI)d = −g, with the decrease (7) of the model B."""
        proposal = self.propose(-1 / (self.gamma + mu), weights)
        proposal.predicted = (mu * proposal.length * proposal.length - proposal.slope) / 2
        return proposal

    def offer(self, step: Vector, factor: float, weights: Vector) -> Proposal:
        """As `propose`, for a step that is already formed."""
        point = self.point
        length, slope = norm(step), self._slope(step, factor, weights)
        x = np.add(point.x, step, self._pool.take())
        proposal = Proposal(x, step, length, slope, -slope, self.gradient_norm * length)
        self._last = proposal, factor, weights
        return proposal

    def _slope(self, step: Vector, factor: float, weights: Vector) -> float:
        """gᵀd. A long g has left the cache, so it comes from V g unless that cancels."""
        if step.size >= LONG and weights.size:
            plain = factor * self.gradient_norm * self.gradient_norm
            slope = plain + dot(weights, self.products)
            if CLEAR * abs(plain) < abs(slope) < math.inf:
                return slope
        return dot(self.point.gradient, step)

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
        known = self.products if self._projected is origin else None
        curvature = self._clear_curvature(origin, trial, proposal)
        room = self._change if curvature is None else self.pairs.vacancy
        change = np.subtract(trial.gradient, origin.gradient, out=room)
        change_norm = norm(change)
        is_stored = self._push(proposal.step, change, proposal.length, change_norm, curvature)
        self.products, self._projected = self.pairs.products(trial.gradient), trial
        if is_stored:
            change_products = None
            # V g₊ − V g cancels if the gradient has hardly changed.
            if known is not None and change_norm >= RECURRENCE_ACCURACY * self.gradient_norm:
                change_products = self.products[: len(known)] - known
            self.pairs.relate(step_products, change_products)

    def _clear_curvature(self, origin: Point, trial: Point, proposal: Proposal) -> float | None:
        """sᵀy of a long pair that is sure to be stored, so that y can be formed in its slot."""
        length = proposal.length
        if proposal.step.size < LONG or not MODERATE < length < 1 / MODERATE:
            return None
        curvature = dot(proposal.step, trial.gradient) - proposal.slope
        unit_curvature = curvature / length / length
        most = (origin.gradient_norm + trial.gradient_norm) / length  # bounds ‖y‖/‖s‖
        is_clear = MODERATE < CLEAR * most < unit_curvature < 1 / MODERATE
        return curvature if is_clear and self.has_curvature(unit_curvature, most) else None

    def learn_rejected(self, trial: Point, proposal: Proposal) -> None:
        """Takes in the pair of a rejected trial at one pass, and stays at the current point."""
        origin, known, gamma = self.point, self.products, self.gamma
        self.learn(origin, trial, proposal)
        self.gamma = gamma  # it comes from the last accepted step
        self.products[: len(known)], self._projected = known, origin
        newest = slice(2 * self.pairs.newest, 2 * self.pairs.newest + 2)
        self.products[newest] = row_products(self.pairs.vectors[newest], origin.gradient)
        self.prepare(origin)

    def _push(
        self,
        step: Vector,
        change: Vector,
        length: float,
        change_norm: float,
        curvature: float | None = None,
    ) -> bool:
        """Applies the cautious rule and updates γ. Returns whether the pair is stored."""
        if not (TINY < length < 1 / TINY and change_norm * TINY < length):
            return False  # its Gram entries would overflow
        if curvature is None:
            curvature = dot(step, change)
        curvature, change_norm = curvature / length / length, change_norm / length
        gamma = self.scale_for(curvature, change_norm)
        if gamma is not None:
            self.gamma = gamma
        elif not (self.keeps_every_pair and math.isfinite(curvature)):
            return False
        self.pairs.push(step, change, length, curvature, change_norm)
        return True

    def _step_products(self, proposal: Proposal) -> Vector | None:
        """V s by the recurrence, or None if it takes a pass."""
        if isinstance(proposal, ClippedProposal):
            whole = self._step_products(proposal.source)
            if whole is None or proposal.length < MILD_CUT * proposal.source.length:
                return None
            return self.pairs.amend(whole, *proposal.edit)
        last, self._last = self._last, None
        if last is None or last[0] is not proposal or not self.pairs.count:
            return None
        _, factor, weights = last
        products = self.gram @ weights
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
            if self._push(step, change, norm(step), norm(change)):
                self.pairs.relate(None, None)
        self._projected = None
        return self.pairs.count > 0

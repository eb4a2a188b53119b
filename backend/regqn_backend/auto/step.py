"""The step of `auto`: regularized L-BFGS in the chosen metric, on the free variables."""

import math

import numpy as np

from regqn_backend.auto.probing import Probing
from regqn_backend.auto.selection import MetricSelection
from regqn_backend.curvature.bands import BandedHessian
from regqn_backend.curvature.inverse import InverseBfgs
from regqn_backend.curvature.safeguard import cubic_factor, damp
from regqn_backend.curvature.sparse_metric import SparseMetric, restore_metric
from regqn_backend.evaluation.point import Point
from regqn_backend.linear.reuse import Reuse
from regqn_backend.linear.vector_reuse import VectorPool
from regqn_backend.linear.vectors import LONG, dot, largest, norm, scale
from regqn_backend.loop import Proposal, Setup, Step
from regqn_backend.problem import Mask, Vector
from regqn_backend.steps.active_set import project_proposal
from regqn_backend.warm_start import WarmStart

MOST_PAIRS = 40  # older pairs describe another place, and the small systems grow by the square
CACHED_NUMBERS = 10_000  # pairs cost little while S stays this small
FLAT = 1e-14  # curvature below this share of the slope is rounding, and counts as none
SMALLEST = 1e-290  # a curvature beyond this or its reciprocal would soon overflow


class MetricStep(Step):
    """Proposes d with (B + μγM)d ≈ −g, where B is L-BFGS built on γM."""

    def __init__(self, setup: Setup, selection: MetricSelection) -> None:
        size, memory = setup.size, setup.options.memory
        if "memory" not in setup.options.given:
            memory = min(max(CACHED_NUMBERS // max(size, 1), memory), MOST_PAIRS)
        self._box = setup.box
        self._pairs = InverseBfgs(size, memory)
        self._selection = selection
        self._probing = Probing(setup)
        self._reuse = setup.hessian.reuse if setup.hessian else Reuse(None)
        self._gamma = 1.0
        self._point: Point
        self._has_begun = False
        self._free: Mask | None = None  # None without bounds
        self._pool = VectorPool(size) if size >= LONG else None
        self._step = np.empty(size)
        self._saves_pairs = setup.options.warm_start
        self._offered: Vector | None = None

    def _enter(self, point: Point) -> None:
        """Every pair is 0 on the held variables, and so is the step that they give."""
        self._point, self._gradient = point, point.gradient
        if not self._has_begun:
            self._has_begun = True
            self._probing.begin(point.x, self._selection.diagonal.metric.entries)
        if self._box.bounded:
            self._find_face(point)

    def _find_face(self, point: Point) -> None:
        free = self._box.free(point.x, self._gradient)
        newly_held = ~free if self._free is None else self._free > free
        self._pairs.remove_variables(newly_held.nonzero()[0])
        self._free, self._gradient = free, self._gradient * free

    def prepare(self, point: Point) -> None:
        self._enter(point)
        self.gradient_norm = point.gradient_norm if self._free is None else norm(self._gradient)
        probing, selection = self._probing, self._selection
        if self._offered is not None:
            self._try_diagonal(self._offered)
        if probing.is_due(self.gradient_norm) and self._pairs.count:
            if self._pool:
                self._pool.release()  # memory peaks during a measurement
            if probing.measure(point, selection.diagonal.metric.entries):
                self._offer_measurement()
        if selection.band and self._free is not None and probing.should_refactor(self._free):
            if band := probing.factor(self._free):
                selection.adopt_band(band)
            else:
                self._drop_overwritten_metric()
            self._pairs.forget_metric()

    def offer_diagonal(self, entries: Vector) -> None:
        """The next iteration takes it as the metric, if it fits the latest curvature pair best.

        That drops the pairs, so it is not done if the next solve is to start from them.
        """
        self._offered = None if self._saves_pairs else entries

    def _try_diagonal(self, entries: Vector) -> None:
        self._offered = None
        if self._selection.band or not self._pairs.count:
            return  # a measured Hessian knows more
        metric = BandedHessian(entries, {}).factor(None)
        if metric and self._selection.offer(metric, *self._pairs.newest):
            self._pairs.clear()
            self._gamma = 1.0

    def _offer_measurement(self) -> None:
        band = self._probing.factor(self._free)
        adopted = band is not None and self._selection.offer(band, *self._pairs.newest)
        self._probing.report(adopted)
        if adopted:  # the next step is Newton's
            self._pairs.clear()
            self._gamma = 1.0
        else:
            self._drop_overwritten_metric()

    def _drop_overwritten_metric(self) -> None:
        """Sparse metrics share their factors, so trying one ends the one before."""
        if isinstance(self._selection.band, SparseMetric):
            self._selection.drop_band()
            self._pairs.forget_metric()
            if self._pairs.count:
                self._gamma = self._selection.dual_norm(self._pairs.newest[1]) or 1.0

    def compute(self, parameter: float) -> Proposal | None:
        step, point = self._step, self._point
        step[:] = self._gradient
        if self._free is None:
            self._pairs.descend(step, self._selection.metric, self._gamma, parameter)
        else:
            self._descend_on_face(step, parameter)
        length = norm(step)
        self._slope = slope = dot(self._gradient, step)
        self._metric_norm = self._squared_metric_norm() if parameter else 0.0
        predicted = (parameter * self._metric_norm - slope) / 2  # equation (7), in the metric
        steepest = self.gradient_norm * length
        x = np.add(point.x, step, self._pool.take()) if self._pool else point.x + step
        proposal = Proposal(x, step, length, slope, predicted, steepest)
        return proposal if self._free is None else project_proposal(proposal, point, self._box)

    def _descend_on_face(self, step: Vector, parameter: float) -> None:
        self._pairs.descend(step, self._selection.metric, self._gamma, parameter)
        if self._selection.band and self._free is not None:
            step *= self._free  # the factor may be that of another face

    def _restrict(self, change: Vector) -> None:
        """Leaves of a gradient's change what acts along the face."""
        if self._free is not None:
            change *= self._free

    def _squared_metric_norm(self) -> float:
        return self._gamma * dot(self._step, self._selection.metric.times(self._step))

    def curvature(self) -> float:
        """The curvature of the last trial's model along its step, in the units of μ."""
        squared_norm = self._metric_norm or self._squared_metric_norm()
        curvature = -self._slope / squared_norm if squared_norm > 0 else 1.0
        return curvature if 0 < curvature < math.inf else 1.0

    def restart(self) -> None:
        """Falls back on the plain gradient, with a first trial as long as x is large."""
        self._pairs.clear()
        self._selection.restart()
        self._gamma = max(largest(self._gradient) / max(1.0, largest(self._point.x)), SMALLEST)

    def learn(self, origin: Point, trial: Point, proposal: Proposal) -> None:
        if not self._has_begun or origin is not self._point:
            self._enter(origin)  # the opening took this step
        step = np.subtract(trial.x, origin.x, self._step)
        change = trial.gradient - origin.gradient
        if self._free is not None:
            self._restrict(change)
        curvature, dual_norm = dot(step, change), self._selection.observe(step, change)
        self._pairs.forget_metric()
        if curvature > FLAT * -proposal.slope:
            factor = cubic_factor(origin.value, trial.value, proposal.slope, curvature)
            if factor != 1:
                scale(factor, change)
            self._store(step, change, factor * curvature, factor * dual_norm / curvature)
        else:
            image = self._selection.metric.times(step)
            if self._free is not None:
                image = image * self._free
            gamma = damp(step, change, image, -proposal.slope)
            self._store(step, change, gamma * dot(step, image), gamma)

    def _store(self, step: Vector, change: Vector, curvature: float, gamma: float) -> None:
        if SMALLEST < curvature < 1 / SMALLEST and SMALLEST < gamma < 1 / SMALLEST:
            self._gamma = gamma
            self._pairs.add(step, change, curvature)

    def save(self) -> WarmStart | None:
        if not self._knows_curvature():
            return None
        saved = self._pairs.save(metric := self._selection.metric)
        if isinstance(metric, SparseMetric):
            saved.sparse_metric = metric.save()
        return saved

    def restore(self, warm_start: WarmStart) -> bool:
        if warm_start.metric is not None:
            self._selection.restore(warm_start.metric)
        elif (saved := warm_start.sparse_metric) and (metric := restore_metric(saved, self._reuse)):
            self._selection.trust(metric)
        for step, change in warm_start.pairs():
            if (curvature := dot(step, change)) > 0:
                gamma = self._selection.dual_norm(change) / curvature
                self._store(step.copy(), change.copy(), curvature, gamma)
        return self._knows_curvature()

    def _knows_curvature(self) -> bool:
        return self._pairs.count > 0 or self._selection.band is not None

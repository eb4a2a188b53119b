"""Where the Lagrangian's Hessian comes from: the user, a measurement, or curvature pairs."""

import math
from dataclasses import replace

import numpy as np

from regqn_backend.constrained.standard_form.model import Evaluation, LagrangianOracle, Model
from regqn_backend.constrained.standard_form.sizes import Scales
from regqn_backend.controls.decrease import ROUNDING_LEVEL
from regqn_backend.curvature.damped import DampedBfgs
from regqn_backend.curvature.hessian import Hessian
from regqn_backend.curvature.known import KnownHessian
from regqn_backend.curvature.measured import HessianMeter, difference_moves
from regqn_backend.curvature.policy import FEW_COLOURS, FIRST_PROBE, MeasuringPolicy
from regqn_backend.curvature.probes import BandGuess, Prober
from regqn_backend.evaluation.box import GOLDEN_RATIO
from regqn_backend.linear.sparse import Sparse
from regqn_backend.linear.vectors import dot, largest
from regqn_backend.problem import Matrix, SecondOrder, Vector
from regqn_backend.warm_start import WarmStart

MEMORY = 10
SMALL_MODEL = 200  # variables; up to here a longer memory costs next to nothing
SMALL_MODEL_MEMORY = 30
PAIR_WORK = 400  # for each variable, the operations of an iteration on pairs: a solve for each
NEAR = 1.0  # in sizes: the order of magnitude of a Hessian holds about this far
SAME_INERTIA = 1e-3  # in sizes
SECANT, ROUNDING = 1e-6, 1e-14  # relative errors that a constant Hessian may show
FIRST_PAIR = 1e-4  # in sizes; long enough to show in a gradient from differences
TOO_FLAT = 2.0  # beyond this factor in curvature, a step overshoots its starting value
# A guessed pattern must foretell the change of the gradient over so many times the differences'
# moves, to this share of its terms.
TEST_STRETCH, TEST_ERROR = 256.0, 0.05


class Hessians:
    """Of `weight` f + yᵀg along one run. Costs are counted, never timed, so runs repeat exactly."""

    def __init__(self, model: Model, scales: Scales, weight: float = 1.0) -> None:
        self._model, options = model, model.options
        self.scales = scales
        self.weight = weight
        size, self._memory = len(model.box.lower), options.memory
        may_difference = options.probes and not model.is_differenced
        self._known = KnownHessian(
            model.second_order,
            size,
            model.reuse,
            model.call,
            model.evaluator.counts,
            may_difference,
        )
        if "memory" not in options.given:
            self._memory = SMALL_MODEL_MEMORY if size <= SMALL_MODEL else MEMORY
        self._pairs: DampedBfgs | None = None
        self._restored: WarmStart | None = None  # its pairs are taken in when some are needed
        self._modelled: tuple[Evaluation, Hessian] | None = None  # the latest from pairs
        self._steps_with_pairs, self._next_review = 0, 0.0
        self._meter: HessianMeter | None = None
        # For a black box, whose pattern only probes can tell
        self._guess: BandGuess | None = None
        self._may_guess = may_difference and bool(weight) and not model.is_symbolic
        self._guessed_measurements = 0
        self.latest: Hessian | None = None
        self._previous: Evaluation | None = None
        self._is_quadratic, self._may_be_quadratic = False, True
        self._measured_at: tuple[Vector, Vector] | None = None  # its x and multipliers

    @property
    def can_measure(self) -> bool:
        return self._known.has_matrix or self._review() is not None

    @property
    def is_known(self) -> bool:
        """Whether the model offers a way to it, at whatever cost."""
        return self._known.is_obtainable

    def without_objective(self, factor: float) -> "Hessians":
        """Those of yᵀg, which is to be multiplied by this factor. They have pairs of their own."""
        other = Hessians(self._model, replace(self.scales, objective=1 / factor), weight=0.0)
        other._known, other._meter, other._next_review = self._known, self._meter, self._next_review
        if self._guess:  # it has been tested with the objective and other multipliers
            other._meter = None
        return other

    def at(self, evaluation: Evaluation, multipliers: Vector) -> Hessian:
        if (
            self._measured_at
            and evaluation is self._previous
            and multipliers is self._measured_at[1]
        ):
            assert self.latest
            return self.latest
        if not self._is_quadratic_up_to(evaluation) or not (self.latest and self.latest.upper):
            upper = self._measure(evaluation, multipliers)
        else:
            upper = self.latest.upper
        self.latest = Hessian(upper) if upper else self._from_pairs(evaluation, multipliers)
        self._measured_at = (evaluation.x, multipliers) if upper else None
        return self.latest

    def _is_quadratic_up_to(self, evaluation: Evaluation) -> bool:
        """Whether the step here has shown linear constraints and a constant Hessian.

        Then one measurement serves the whole run, and so may take many more colours.
        """
        origin, self._previous = self._previous, evaluation
        if origin is None or not self._may_be_quadratic or self._known.has_matrix:
            return False
        step, first, last = evaluation.x - origin.x, origin.objective, evaluation.objective
        if not step.any():
            return self._is_quadratic
        is_quadratic = np.array_equal(evaluation.jacobian.values, origin.jacobian.values)
        if is_quadratic and self.latest is not None and self.latest.upper is not None:
            change = self.weight * (last.gradient - first.gradient)
            noise = ROUNDING * (np.abs(last.gradient) + self.latest.terms(np.abs(evaluation.x)))
            allowed = SECANT * self.latest.terms(np.abs(step)) + noise
            is_quadratic = bool((np.abs(change - self.latest.times(step)) <= allowed).all())
        elif is_quadratic:  # the trapezoidal rule is exact for a quadratic
            slopes = dot(first.gradient, step), dot(last.gradient, step)
            mismatch = last.value - first.value - (slopes[0] + slopes[1]) / 2
            rounding = ROUNDING_LEVEL * abs(last.value)
            is_quadratic = abs(mismatch) <= SECANT * abs(slopes[1] - slopes[0]) + rounding
            if is_quadratic and not self._is_quadratic and self._meter is None:
                self._meter = self._affordable_meter(is_constant=True)
        self._is_quadratic = self._may_be_quadratic = is_quadratic
        return is_quadratic

    def measured_near(self, x: Vector, sizes: Vector) -> tuple[Hessian, Vector] | None:
        """The latest with its multipliers, unless it comes from pairs or from too far away."""
        if self.latest is None or self._measured_at is None:
            return None
        origin, multipliers = self._measured_at
        return (self.latest, multipliers) if largest((x - origin) / sizes) <= NEAR else None

    def is_alike(self, x: Vector, evaluation: Evaluation) -> bool:
        """Whether the Hessian at x holds here too, as far as its inertia is concerned."""
        if largest((evaluation.x - x) / self.scales.sizes(x)) <= SAME_INERTIA:
            return True
        return self._measured_at is not None and self._is_quadratic_up_to(evaluation)

    def zero(self) -> Hessian:
        """On the pattern that the next will have, so that both share an analysis."""
        if (meter := self._review()) is None:
            return Hessian(None)
        return Hessian(Sparse(meter.pattern, np.zeros(meter.pattern.rows.size)))

    def stop_measuring(self) -> None:
        """For factors that only its entries make too large."""
        self._known.told, self._meter, self._may_guess = SecondOrder(), None, False
        self.latest = self._measured_at = None

    def stop_searching(self) -> None:
        """Only what is at hand is used from now on."""
        self._next_review = math.inf

    def _measure(self, evaluation: Evaluation, multipliers: Vector) -> Sparse | None:
        if self._known.has_matrix:
            return self._known.matrix(evaluation.x, self.weight, self._model.padded(multipliers))
        if (meter := self._meter or self._review(evaluation)) is None:
            return None
        moves = difference_moves(evaluation.x, self.scales.sizes(evaluation.x), self._model.box)
        upper = meter.measure(
            lambda points: self._gradients(evaluation, points, multipliers), evaluation.x, moves
        )
        if self._guess and upper:
            self._guessed_measurements += 1
            is_due = self._guessed_measurements.bit_count() == 1
            if is_due and not self._foretells(Hessian(upper), evaluation, multipliers, moves):
                self._guess.doubt()
                self._meter, self._guessed_measurements = None, 0
                return None
        return upper

    def _foretells(
        self, hessian: Hessian, evaluation: Evaluation, multipliers: Vector, moves: Vector
    ) -> bool:
        """One probe in all variables shows entries outside the pattern, and noise."""
        uneven = 1 - np.arange(moves.size) ** 2 * GOLDEN_RATIO % 1
        x = self._model.box.project(evaluation.x + TEST_STRETCH * uneven * moves)
        step, probe = x - evaluation.x, self._model.evaluate(x)
        error = self._change(evaluation, probe, multipliers) - hessian.times(step)
        terms = np.abs(evaluation.objective.gradient) + evaluation.product_terms(multipliers)
        allowed = TEST_ERROR * hessian.terms(np.abs(step)) + TEST_STRETCH * ROUNDING * terms
        return bool((np.abs(error) <= allowed)[step != 0].all())

    def _review(self, evaluation: Evaluation | None = None) -> HessianMeter | None:
        """Each time the iterations on pairs have doubled, they pay for a dearer measurement."""
        if self._meter is None and self._steps_with_pairs >= self._next_review:
            self._next_review = max(2 * self._next_review, FIRST_PROBE)
            self._meter = self._affordable_meter(self._is_quadratic)
            if evaluation and self._may_guess and self._steps_with_pairs and not self.is_known:
                self._meter = self._guessed_meter(evaluation)
        return self._meter

    def _affordable_meter(self, is_constant: bool) -> HessianMeter | None:
        if not self._known.needs_meter:
            return None
        steps = self._steps_with_pairs
        return self._known.meter(FEW_COLOURS) or self._known.meter(
            self._policy().most_colours(steps, is_constant)
        )

    def _guessed_meter(self, evaluation: Evaluation) -> HessianMeter | None:
        model, scales = self._model, self.scales
        self._guess = guess = self._guess or BandGuess(model.box)
        oracle = LagrangianOracle(model, scales.objective / scales.constraints)
        pattern = guess.pattern or guess.sample(
            Prober(oracle, model.box, oracle.at(evaluation), scales.units)
        )
        is_cheap = pattern.probes <= self._policy().most_probes(self._steps_with_pairs)
        return HessianMeter(pattern.coloured()) if is_cheap and pattern.fits else None

    def _policy(self) -> MeasuringPolicy:
        return MeasuringPolicy(self._known.told, len(self._model.box.lower), PAIR_WORK)

    def _gradients(self, evaluation: Evaluation, points: Matrix, multipliers: Vector) -> Matrix:
        """Those of the Lagrangian, but for a constant."""
        model, weight = self._model, self.weight
        if (batch := self._known.gradients(points, weight, model.padded(multipliers))) is not None:
            return batch
        evaluations = [evaluation, *(model.evaluate(x.copy()) for x in points[1:])]
        return np.array(
            [each.lagrangian_gradient(multipliers, bool(weight)) for each in evaluations]
        )

    def _from_pairs(self, evaluation: Evaluation, multipliers: Vector) -> Hessian:
        pairs, sizes = self._store(), self.scales.sizes(evaluation.x)
        guess = self.scales.objective / sizes**2
        self._steps_with_pairs += 1
        if self._modelled is None:
            if not pairs.gamma:
                self._probe(evaluation, multipliers, sizes, guess)
        elif (step := evaluation.x - self._modelled[0].x).any():
            change = self._change(self._modelled[0], evaluation, multipliers)
            box = self._model.box
            # A variable that stays on its bound says nothing about the curvature along the face.
            change[(step == 0) & ((evaluation.x == box.lower) | (evaluation.x == box.upper))] = 0
            pairs.learn(step, change, self._modelled[1], sizes)
        self._modelled = evaluation, pairs.hessian(guess)
        return self._modelled[1]

    def _change(self, origin: Evaluation, end: Evaluation, multipliers: Vector) -> Vector:
        """Both gradients are at the same multipliers, so the pair holds curvature alone."""
        arguments = multipliers, bool(self.weight)
        return end.lagrangian_gradient(*arguments) - origin.lagrangian_gradient(*arguments)

    def _probe(
        self, evaluation: Evaluation, multipliers: Vector, sizes: Vector, guess: Vector
    ) -> None:
        """A first pair, if the guess is so flat that the first step would leave its basin."""
        model = self._model
        downhill = -evaluation.lagrangian_gradient(multipliers, bool(self.weight)) * sizes
        if not downhill.any():
            return
        x = model.box.project(evaluation.x + FIRST_PAIR / largest(downhill) * downhill * sizes)
        step = x - evaluation.x
        if step.any() and (probe := model.evaluate(x)).is_usable():
            change = self._change(evaluation, probe, multipliers)
            if dot(step, change) > TOO_FLAT * dot(step, guess * step):
                self._store().learn(step, change, Hessian(None, guess), sizes)

    def _store(self) -> DampedBfgs:
        if self._pairs is None:
            self._pairs = DampedBfgs(len(self._model.box.lower), self._memory)
            if self._restored is not None:
                self._pairs.restore(self._restored, self.scales.variables)
        return self._pairs

    def forget(self) -> None:
        """Drops the pairs, which a stall may have filled with noise."""
        self._pairs = self._modelled = self._restored = None

    def save(self) -> WarmStart | None:
        has_pairs = self._pairs or (self._restored and len(self._restored.steps))
        return self._store().save() if has_pairs else None

    def restore(self, warm_start: WarmStart) -> None:
        self._restored = warm_start

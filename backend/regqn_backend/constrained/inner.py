"""The two ways to minimize one penalty function. Both run the one loop."""

from abc import ABC, abstractmethod
from collections.abc import Generator
from typing import NamedTuple, TypeAlias

from regqn_backend.constrained.control import StructuredControl
from regqn_backend.constrained.curvature import Curvature
from regqn_backend.constrained.kkt import Factorizer
from regqn_backend.constrained.penalty import Penalty, PenaltyPoint
from regqn_backend.constrained.sampling import Model, Sample
from regqn_backend.constrained.scaling import Scales
from regqn_backend.constrained.structured import StructuredStep
from regqn_backend.evaluation.noise import SmoothedOracle
from regqn_backend.linear.vectors import dot, largest
from regqn_backend.loop import Move, Setup, Strategy, descend
from regqn_backend.methods import build_strategy
from regqn_backend.options.declarations import Options
from regqn_backend.problem import Vector
from regqn_backend.run.stopping import PATIENCE, Stagnation
from regqn_backend.warm_start import WarmStart

MEMORY = 10
SMALL_MODEL = 200  # variables; up to here a longer memory costs next to nothing
SMALL_MODEL_MEMORY = 30
STRUCTURED_PATIENCE = 20
SETTLED = 0.1  # the inner error that is left, beside the change that the multipliers call for
LOOSEST_ERROR = 1e-2  # of a scaled gradient


class Iterate(NamedTuple):
    move: Move
    point: PenaltyPoint
    multipliers: Vector  # the best estimate that the solver has
    settled: bool  # new multipliers promise more than further steps do


Iterates: TypeAlias = Generator[Iterate, None, None]


class InnerSolver(ABC):
    first_penalty: float  # of the scaled problem
    penalty_growth: float
    max_penalty: float
    stationary_slope: float  # of the scaled violation, below which it counts as minimized
    max_shift: float  # λ/ρ, scaled: how far the multipliers may move a row's limit
    feasibility_penalty: float  # for a scaled violation of 1, when there is no objective
    contraction: float  # of the violation from one settled point to the next, or ρ grows
    curvature = 0.0  # of the Lagrangian, in the variables' sizes, if it is known

    @abstractmethod
    def iterates(self, penalty: Penalty, scales: Scales, start: Sample) -> Iterates:
        """Ends when no more progress can be made."""

    @abstractmethod
    def forget(self) -> None:
        """Drops the pairs, which a stall may have filled with noise."""

    @abstractmethod
    def save(self) -> WarmStart | None: ...

    @abstractmethod
    def restore(self, warm_start: WarmStart, scales: Scales) -> None: ...


class StructuredSolver(InnerSolver):
    """Knows ρJᵀJ, so a large ρ costs it little."""

    first_penalty = 1e5
    penalty_growth = 30.0
    max_penalty = 1e14
    stationary_slope = 1e-3
    max_shift = 1e-2
    feasibility_penalty = 1e6
    contraction = 0.02

    def __init__(self, model: Model, options: Options, factorizer: Factorizer) -> None:
        size, memory = len(model.box.lower), options.memory
        if "memory" not in options.given:
            memory = SMALL_MODEL_MEMORY if size <= SMALL_MODEL else MEMORY
        self._curvature = Curvature(size, memory)
        self._step = StructuredStep(self._curvature, factorizer, model.box)
        self._window = options.nonmonotone
        self._mu = 0.0

    def iterates(self, penalty: Penalty, scales: Scales, start: Sample) -> Iterates:
        step, origin = self._step, penalty.at(start)
        if not origin.is_usable():
            return
        step.aim(penalty, scales)
        control = StructuredControl(step, scales, self._mu, _noise(penalty.model), self._window)
        stagnation = Stagnation(STRUCTURED_PATIENCE)
        for move in descend(Strategy(step, control), penalty, origin):
            point, multipliers = move.point, step.multipliers
            assert isinstance(point, PenaltyPoint)
            self._mu = control.parameter
            update = multipliers - penalty.multipliers
            settled = step.unsettled <= SETTLED * dot(update / penalty.weights, update)
            try:
                yield Iterate(move, point, multipliers, settled)
            except GeneratorExit:
                step.learn(origin, point, move.proposal)  # the loop would, if it went on
                raise
            finally:
                self.curvature = self._curvature.gamma
            gradient = point.sample.lagrangian_gradient(multipliers, penalty.with_objective)
            optimality = penalty.model.box.optimality(point.x, gradient)
            if not move.proposal.length or stagnation.has_set_in(point.value, optimality):
                break
            origin = point
        self._mu = 0.0  # a stall drives it up

    def forget(self) -> None:
        self._curvature.clear()
        self._mu = self.curvature = 0.0

    def save(self) -> WarmStart | None:
        return self._curvature.save()

    def restore(self, warm_start: WarmStart, scales: Scales) -> None:
        self._curvature.restore(warm_start, scales.variables)


class MethodSolver(InnerSolver):
    """Any method for bounds, on gradients alone. A large ρ slows it, so ρ grows with care."""

    first_penalty = 30.0
    penalty_growth = 10.0
    max_penalty = 1e12
    stationary_slope = 1e-7
    max_shift = 100.0
    feasibility_penalty = 1.0
    contraction = 0.25

    def __init__(self, model: Model, options: Options) -> None:
        self._model = model
        self._options = options
        self._pairs: WarmStart | None = None
        self._strategy: Strategy | None = None

    def iterates(self, penalty: Penalty, scales: Scales, start: Sample) -> Iterates:
        box, origin = self._model.box, penalty.at(start)
        if not origin.is_usable():
            return
        noise = _noise(self._model) + scales.rounding(start, origin.multipliers)
        oracle = SmoothedOracle(penalty, origin, noise)
        pairs, self._strategy = self.save(), None  # the old store goes before the new one comes
        strategy = self._strategy = build_strategy(Setup(start.x.size, self._options, oracle, box))
        if pairs is not None and strategy.step.restore(pairs):
            strategy.opening = None
        self._pairs = pairs = None
        stagnation = Stagnation(PATIENCE)
        for move in descend(strategy, oracle, oracle.iterate):
            point = oracle.accept(move.point)
            assert isinstance(point, PenaltyPoint)
            sizes = scales.variables
            gradient = box.projected_gradient(point.x, point.gradient * sizes**2 / scales.objective)
            residuals = (point.multipliers - penalty.multipliers) / penalty.weights
            error = largest(gradient / sizes)
            settled = error <= min(LOOSEST_ERROR, SETTLED * largest(residuals / scales.rows))
            yield Iterate(move, point, point.multipliers, settled)
            if stagnation.has_set_in(move.point.value, error):
                return

    def forget(self) -> None:
        self._strategy = self._pairs = None

    def save(self) -> WarmStart | None:
        if self._strategy is not None:
            self._pairs, self._strategy = self._strategy.step.save() or self._pairs, None
        return self._pairs

    def restore(self, warm_start: WarmStart, scales: Scales) -> None:
        self._pairs = warm_start


class InnerSolvers:
    """Makes the solver that the method and the Jacobian call for."""

    def __init__(self, model: Model, options: Options) -> None:
        self._model = model
        self._options = options
        self._factorizer = Factorizer()
        if options.method != "auto":
            # A method that takes no bounds is refused before anything is evaluated.
            build_strategy(Setup(len(model.box.lower), options, model.evaluator, model.box))
            model.prefer_products()

    @property
    def are_structured(self) -> bool:
        """It can turn false during a run, if the Jacobian shows more entries."""
        wanted = self._options.method == "auto"
        return wanted and self._model.has_jacobian and self._factorizer.affordable

    def new(self, sample: Sample) -> InnerSolver:
        if self.are_structured and (solver := self.structured(sample)):
            return solver
        self._model.prefer_products()
        return MethodSolver(self._model, self._options)

    def structured(self, sample: Sample) -> StructuredSolver | None:
        if self._model.has_jacobian and self._factorizer.analyse(sample.jacobian):
            return StructuredSolver(self._model, self._options, self._factorizer)
        return None


def _noise(model: Model) -> float:
    return sum(differences.noise for differences in model.calibrations)

"""The default method: regularized L-BFGS in a metric that it learns. See docs/auto.md."""

from regqn_backend.auto.control import AdaptiveRegularization
from regqn_backend.auto.face_step import FaceMetricStep
from regqn_backend.auto.opening import OpeningStep
from regqn_backend.auto.selection import MetricSelection
from regqn_backend.auto.step import MetricStep
from regqn_backend.controls.wolfe import WolfeControl
from regqn_backend.evaluation.polyhedron import Polyhedron
from regqn_backend.loop import Setup, Strategy

# The first trial's length is a guess. One that gains less than this share of what the slope
# promises may have crossed a ridge into another basin. The minimum of a parabola gains a half.
OPENING_DECREASE = 0.25

AUTO_DEFAULTS = {
    "memory": 10,  # the least; more pairs seldom repay their passes over long vectors
    "nonmonotone": 8,  # as in Kanzow and Steck
    "mu_decrease": 0.25,  # twice as fast as theirs, since a rejection can raise μ tenfold
    "accept_ratio": 1e-4,  # as in Kanzow and Steck
    "good_ratio": 0.5,  # μ should return to 0 unless the model is clearly off
    # Variables in very different units put a good step almost at right angles to the gradient.
    "min_descent": 1e-15,
    "rounding_rule": True,
    "probes": True,
}


def auto_strategy(setup: Setup) -> Strategy:
    selection = MetricSelection(setup.size)
    if isinstance(setup.box, Polyhedron):
        step: MetricStep = FaceMetricStep(setup, selection, setup.box)
    else:
        step = MetricStep(setup, selection)
    search = WolfeControl(OPENING_DECREASE, rounding_rule=setup.options.rounding_rule)
    return Strategy(
        step,
        AdaptiveRegularization(setup.options, step),
        opening=Strategy(OpeningStep(setup.box, selection), search),
    )

"""How each paper joins a step to a control and to a first step."""

from dataclasses import replace

from regqn_backend.controls.armijo import ArmijoControl
from regqn_backend.controls.radius import DoublingControl, RadiusControl
from regqn_backend.controls.regularization import RegularizationControl
from regqn_backend.controls.wolfe import WolfeControl
from regqn_backend.evaluation.polyhedron import Polyhedron
from regqn_backend.loop import Setup, Step, Strategy
from regqn_backend.steps.active_set import ActiveSetStep
from regqn_backend.steps.face import FaceStep
from regqn_backend.steps.limited_memory import LimitedMemoryStep
from regqn_backend.steps.regularized import RepairedSecantStep
from regqn_backend.steps.steepest import SteepestDescent


def regularized(setup: Setup, step: LimitedMemoryStep) -> Strategy:
    return Strategy(
        _within_box(setup, step),
        RegularizationControl(setup.options),
        opening=Strategy(SteepestDescent(setup.box), WolfeControl()),
    )


def sugimoto_yamashita(setup: Setup) -> Strategy:
    # Their window holds the current value and M earlier ones.
    options = replace(setup.options, nonmonotone=setup.options.nonmonotone + 1)
    return Strategy(_within_box(setup, RepairedSecantStep(setup)), RegularizationControl(options))


def trust_region(setup: Setup, step: Step) -> Strategy:
    search = DoublingControl(setup.options)
    opening = Strategy(SteepestDescent(setup.box), search)
    return Strategy(step, RadiusControl(setup.options, search), opening)


def armijo(setup: Setup, step: Step) -> Strategy:
    opening = Strategy(SteepestDescent(setup.box), WolfeControl())
    return Strategy(step, ArmijoControl(setup.options), opening)


def wolfe(setup: Setup, step: Step, opens: bool = False) -> Strategy:
    """If it `opens`, the first search starts a unit away along −g."""
    options = setup.options
    control = WolfeControl(
        options.wolfe_decrease, options.wolfe_curvature, options.nonmonotone, options.rounding_rule
    )
    return Strategy(step, control, Strategy(SteepestDescent(setup.box), control) if opens else None)


def _within_box(setup: Setup, step: LimitedMemoryStep) -> Step:
    if isinstance(setup.box, Polyhedron):
        return FaceStep(step, setup.box)
    return ActiveSetStep(step, setup.box) if setup.box.bounded else step

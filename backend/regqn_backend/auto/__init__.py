"""The default method."""

from regqn_backend.compact import bfgs_form
from regqn_backend.controls.regularization import RegularizationControl
from regqn_backend.controls.wolfe import WolfeControl
from regqn_backend.loop import Setup, Strategy
from regqn_backend.steps.active_set import ActiveSetStep
from regqn_backend.steps.regularized import RegularizedStep
from regqn_backend.steps.steepest import SteepestDescent

AUTO_DEFAULTS = {"memory": 10, "nonmonotone": 8, "rounding_rule": True}


def auto_strategy(setup: Setup) -> Strategy:
    step = RegularizedStep(setup, bfgs_form)
    return Strategy(
        ActiveSetStep(step, setup.box) if setup.box.bounded else step,
        RegularizationControl(setup.options),
        opening=Strategy(SteepestDescent(setup.box), WolfeControl()),
    )

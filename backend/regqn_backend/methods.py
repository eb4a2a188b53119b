"""The table of methods: each names a step, a control and its paper's parameters."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from regqn_backend.auto import AUTO_DEFAULTS, auto_strategy
from regqn_backend.compact import bfgs_form
from regqn_backend.controls.regularization import RegularizationControl
from regqn_backend.controls.wolfe import WolfeControl
from regqn_backend.errors import InputError
from regqn_backend.loop import Setup, Strategy
from regqn_backend.steps.active_set import ActiveSetStep
from regqn_backend.steps.limited_memory import LimitedMemoryStep
from regqn_backend.steps.regularized import RegularizedStep
from regqn_backend.steps.steepest import SteepestDescent


@dataclass(frozen=True)
class Method:
    name: str
    summary: str
    build: Callable[[Setup], Strategy]
    defaults: Mapping[str, Any]  # also the list of the parameters that it takes
    accepts_bounds: bool = False


def build_strategy(setup: Setup) -> Strategy:
    """The chosen method, ready to run."""
    method = METHODS[setup.options.method]
    if setup.box.bounded and not method.accepts_bounds:
        able = ", ".join(name for name, other in METHODS.items() if other.accepts_bounds)
        raise InputError(f"Method '{method.name}' does not accept bounds. These do: {able}.")
    return method.build(setup)


def _regularized(setup: Setup, step: LimitedMemoryStep) -> Strategy:
    return Strategy(
        ActiveSetStep(step, setup.box) if setup.box.bounded else step,
        RegularizationControl(setup.options),
        opening=Strategy(SteepestDescent(setup.box), WolfeControl()),
    )


_KANZOW_STECK = {
    "memory": 5,
    "nonmonotone": 8,
    "mu_initial": 1.0,
    "mu_min": 1e-4,
    "mu_max": 1e15,
    "mu_decrease": 0.5,
    "mu_increase": 4.0,
    "accept_ratio": 1e-4,
    "good_ratio": 0.9,
    "min_descent": 1e-4,
    "min_curvature": 1e-8,
    "rounding_rule": False,
}

_TABLE = [
    Method(
        "auto",
        "Regularized L-BFGS that learns the problem's scaling",
        auto_strategy,
        AUTO_DEFAULTS,
        accepts_bounds=True,
    ),
    Method(
        "reg-lbfgs",
        "Kanzow and Steck's Algorithm 1 with compact L-BFGS",
        lambda setup: _regularized(setup, RegularizedStep(setup, bfgs_form)),
        _KANZOW_STECK,
        accepts_bounds=True,
    ),
]

METHODS = {method.name: method for method in _TABLE}

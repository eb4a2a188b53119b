"""The table of methods: each names a step, a control and its paper's parameters."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from regqn_backend.auto import AUTO_DEFAULTS, auto_strategy
from regqn_backend.curvature.compact import RankOneForm, SecantForm, bfgs_form, psb_form
from regqn_backend.errors import InputError
from regqn_backend.loop import Setup, Strategy
from regqn_backend.methods import strategies
from regqn_backend.steps.eigen import EigenStep
from regqn_backend.steps.quasi_newton import GeometricStep, QuasiNewtonStep
from regqn_backend.steps.regularized import RegularizedStep
from regqn_backend.steps.subspace import ConjugateStep, LimitedSubspaceStep, SubspaceStep
from regqn_backend.steps.trust_region import DoglegStep, ShiftedStep, TruncatedStep
from regqn_backend.steps.trust_subproblem import BALL, CUBE, CYLINDER


@dataclass(frozen=True)
class Method:
    name: str
    summary: str
    build: Callable[[Setup], Strategy]
    defaults: Mapping[str, Any]  # also the list of the parameters that it takes
    accepts_bounds: bool = False  # and with them a few linear constraints
    takes_hessian: bool = False  # that of the model, in `Setup.hessian`
    # If not, a run adds what no paper has: units, a watch for noise, last digits and saddles.
    is_as_published: bool = True


def build_strategy(setup: Setup) -> Strategy:
    """The chosen method, ready to run."""
    method = METHODS[setup.options.method]
    if setup.box.bounded and not method.accepts_bounds:
        able = ", ".join(name for name, other in METHODS.items() if other.accepts_bounds)
        raise InputError(f"Method '{method.name}' does not accept bounds. These do: {able}.")
    return method.build(setup)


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
_ARMIJO = {
    "memory": 5,
    "nonmonotone": 8,
    "wolfe_decrease": 1e-4,
    "min_curvature": 1e-8,
    "rounding_rule": False,
}
_WOLFE = _ARMIJO | {"wolfe_curvature": 0.9, "min_curvature": 0.0}
_SUGIMOTO_YAMASHITA = _KANZOW_STECK | {
    "mu_min": 1e-3,
    "mu_max": 1e30,
    "mu_decrease": 0.1,
    "mu_increase": 10.0,
    "accept_ratio": 0.01,
    "min_descent": 0.0,
    "rejected_pairs": True,
}
_BURDAKOV = {
    "memory": 5,
    "nonmonotone": 0,
    "accept_ratio": 0.0,
    "poor_ratio": 0.25,
    "good_ratio": 0.75,
    "radius_min": 1e-15,
    "radius_decrease": 0.25,
    "radius_increase": 2.0,
    "min_curvature": 1e-8,
    "rounding_rule": True,
}
_EIGEN = _BURDAKOV | {"update": "bfgs", "rank_tol": 1e-7}
_BUHMANN_SIEGEL = {
    "memory": 10,
    "nonmonotone": 0,
    "wolfe_decrease": 0.01,
    "wolfe_curvature": 0.9,
    "rounding_rule": True,
}
_SUBSPACE = _BUHMANN_SIEGEL | {"psi": 0.0, "span_tol": 0.1}
_FULL_SUBSPACE = _SUBSPACE | {"memory_limit": 1024.0}

_TABLE = [
    Method(
        "auto",
        "Waechter and Biegler's interior-point method with constraints. With bounds alone, or few"
        " constraints on many variables, regularized L-BFGS after Kanzow and Steck",
        auto_strategy,
        AUTO_DEFAULTS,
        accepts_bounds=True,
        takes_hessian=True,
        is_as_published=False,
    ),
    Method(
        "reg-lbfgs",
        "Kanzow and Steck's Algorithm 1 with compact L-BFGS",
        lambda setup: strategies.regularized(setup, RegularizedStep(setup, bfgs_form)),
        _KANZOW_STECK,
        accepts_bounds=True,
    ),
    Method(
        "reg-lsr1",
        "Kanzow and Steck's Algorithm 1 with compact L-SR1",
        lambda setup: strategies.regularized(
            setup, RegularizedStep(setup, RankOneForm, keeps_every_pair=True)
        ),
        _KANZOW_STECK,
        accepts_bounds=True,
    ),
    Method(
        "reg-lpsb",
        "Kanzow and Steck's Algorithm 1 with compact L-PSB",
        lambda setup: strategies.regularized(
            setup, RegularizedStep(setup, psb_form, keeps_every_pair=True)
        ),
        _KANZOW_STECK,
        accepts_bounds=True,
    ),
    Method(
        "reg-lbfgs-secant",
        "Kanzow and Steck's Algorithm 1 with L-BFGS on the regularized secant equation",
        lambda setup: strategies.regularized(setup, RegularizedStep(setup, SecantForm)),
        _KANZOW_STECK,
        accepts_bounds=True,
    ),
    Method(
        "lbfgs-armijo",
        "L-BFGS with Armijo's backtracking",
        lambda setup: strategies.armijo(setup, QuasiNewtonStep(setup)),
        _ARMIJO,
    ),
    Method(
        "lbfgs-wolfe",
        "L-BFGS with Moré and Thuente's line search",
        lambda setup: strategies.wolfe(setup, QuasiNewtonStep(setup), opens=True),
        _WOLFE,
    ),
    Method(
        "rl-bfgs",
        "Sugimoto and Yamashita's regularized L-BFGS",
        strategies.sugimoto_yamashita,
        _SUGIMOTO_YAMASHITA,
        accepts_bounds=True,
    ),
    Method(
        "tr-eig-inf2",
        "Burdakov et al.'s trust region in the shape-changing (∞, 2) norm",
        lambda setup: strategies.trust_region(setup, EigenStep(setup, CUBE)),
        _EIGEN,
    ),
    Method(
        "tr-eig-ms22",
        "Burdakov et al.'s trust region in the shape-changing (2, 2) norm",
        lambda setup: strategies.trust_region(setup, EigenStep(setup, CYLINDER)),
        _EIGEN,
    ),
    Method(
        "tr-eig-ms",
        "Burdakov et al.'s Euclidean trust region, solved with eigenvalues",
        lambda setup: strategies.trust_region(setup, EigenStep(setup, BALL)),
        _EIGEN,
    ),
    Method(
        "tr-bwx-ms",
        "Burke, Wiegmann and Xu's Euclidean trust region, as improved by Burdakov et al.",
        lambda setup: strategies.trust_region(setup, ShiftedStep(setup)),
        _BURDAKOV,
    ),
    Method(
        "tr-dogleg",
        "Burdakov et al.'s double-dogleg L-BFGS",
        lambda setup: strategies.trust_region(setup, DoglegStep(setup)),
        _BURDAKOV,
    ),
    Method(
        "tr-line",
        "Burdakov et al.'s L-BFGS step, cut off at a radius",
        lambda setup: strategies.trust_region(setup, TruncatedStep(setup)),
        _BURDAKOV,
    ),
    Method(
        "broyden",
        "Buhmann and Siegel's full Broyden class in the span of the gradients",
        lambda setup: strategies.wolfe(setup, SubspaceStep(setup)),
        _FULL_SUBSPACE,
    ),
    Method(
        "broyden-scaled",
        "Buhmann and Siegel's full Broyden class with geometric scaling",
        lambda setup: strategies.wolfe(setup, SubspaceStep(setup, scaled=True)),
        _FULL_SUBSPACE,
    ),
    Method(
        "broyden-limited",
        "Buhmann and Siegel's Broyden class on the latest gradients, which they advise against",
        lambda setup: strategies.wolfe(setup, LimitedSubspaceStep(setup)),
        _SUBSPACE,
    ),
    Method(
        "gcg",
        "Buhmann and Siegel's generalized conjugate gradients",
        lambda setup: strategies.wolfe(setup, ConjugateStep(setup)),
        _SUBSPACE,
    ),
    Method(
        "gcg-restart",
        "Buhmann and Siegel's generalized conjugate gradients with restarts",
        lambda setup: strategies.wolfe(setup, ConjugateStep(setup, restarts=True)),
        _SUBSPACE,
    ),
    Method(
        "gcg-scaled",
        "Buhmann and Siegel's generalized conjugate gradients with geometric scaling",
        lambda setup: strategies.wolfe(setup, ConjugateStep(setup, scaled=True)),
        _SUBSPACE,
    ),
    Method(
        "lbfgs-geometric",
        "L-BFGS with Buhmann and Siegel's geometric scaling",
        lambda setup: strategies.wolfe(setup, GeometricStep(setup), opens=True),
        _BUHMANN_SIEGEL | {"min_curvature": 0.0},
    ),
]

METHODS = {method.name: method for method in _TABLE}

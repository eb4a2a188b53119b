"""The one declaration of every option: type, range, default and help."""

import math
import numbers
import os
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from regqn_backend.errors import InputError

_TRUTH = {"true": True, "yes": True, "on": True, "1": True}
_TRUTH |= {"false": False, "no": False, "off": False, "0": False}
_PATH = "a path"


@dataclass(frozen=True)
class Declaration:
    """`range` is an interval such as "(0, 1]" for a number, a text's choices, or "a path"."""

    name: str
    kind: type
    default: Any
    range: str
    help: str
    general: bool  # if not, only the methods that give it a default take it

    def convert(self, value: Any) -> Any:
        """The value as this option's type. Text is parsed, never evaluated."""
        if isinstance(value, np.generic | np.ndarray) and value.size == 1:
            value = value.item()
        converted: Any
        if self.kind is bool:
            converted, wanted = _truth(value), "true or false"
        elif self.range == _PATH:
            converted, wanted = _path(value), _PATH
        elif self.kind is str:
            converted, wanted = self._text(value), f"one of {self.range}" if self.range else "text"
        else:
            noun = "a whole number" if self.kind is int else "a number"
            converted, wanted = self._number(value), f"{noun} in {self.range}"
        if converted is None:
            raise InputError(f"Option '{self.name}' must be {wanted}, not {value!r}.")
        return converted

    def _text(self, value: Any) -> str | None:
        if not isinstance(value, str):
            return None
        text = value.strip().lower()
        return text if not self.range or text in self.range.split(", ") else None

    def _number(self, value: Any) -> float | None:
        if isinstance(value, bool) or not isinstance(value, str | numbers.Real):
            return None
        try:
            # Ipopt also reads Fortran's exponents, as in 1d-8.
            number = float(value.lower().replace("d", "e") if isinstance(value, str) else value)
        except (ValueError, OverflowError):
            return None
        low, high = map(float, self.range[1:-1].split(", "))
        above = number >= low if self.range[0] == "[" else number > low
        below = number <= high if self.range[-1] == "]" else number < high
        if not (above and below):
            return None
        if self.kind is float or math.isinf(number):
            return number
        return int(number) if number.is_integer() else None


def _path(value: Any) -> str | None:
    path = os.fspath(value) if isinstance(value, os.PathLike) else value
    return path if isinstance(path, str) and "\0" not in path else None


def _truth(value: Any) -> bool | None:
    if isinstance(value, str):
        return _TRUTH.get(value.strip().lower())
    return bool(value) if isinstance(value, numbers.Real) and value in (0, 1) else None


def _option(default: Any, range: str, help: str, general: bool = True) -> Any:
    return field(default=default, metadata={"range": range, "help": help, "general": general})


def _parameter(default: Any, range: str, help: str) -> Any:
    return _option(default, range, help, general=False)


@dataclass(frozen=True)
class Options:
    """Checked options with the method's defaults filled in. `resolve_options` makes them."""

    method: str = _option("auto", "", "The algorithm.")
    tol: float = _option(
        1e-6,
        "[0, inf)",
        "Success needs every entry of the projected gradient of the Lagrangian to be at most"
        " this, in the model's units. Left unset, each must also be small beside its own terms,"
        " and the tolerance yields to rounding and noise.",
    )
    constr_viol_tol: float = _option(
        1e-8,
        "[0, inf)",
        "Success needs every constraint to hold to this, in the model's units. Left unset, it"
        " adapts as tol does.",
    )
    dual_inf_tol: float = _option(
        math.inf,
        "[0, inf]",
        "A further, absolute tolerance on the gradient of the Lagrangian. Beside a scaled tol, its"
        " default is 1.",
    )
    compl_inf_tol: float = _option(
        math.inf,
        "[0, inf]",
        "A further, absolute tolerance on complementarity: each multiplier times the distance to"
        " its bound. Beside a scaled tol, its default is 1e-4.",
    )
    tol_is_scaled: bool = _option(False, "", "Apply tol to the scaled problem, as Ipopt does.")
    nlp_scaling_method: str = _option(
        "gradient-based",
        "none, user-scaling, gradient-based, equilibration-based",
        "The scaling of the interior-point method, and of a scaled tol and acceptable_tol. It is"
        " gradient-based, unless this is none, or user-scaling with no factors.",
    )
    nlp_scaling_max_gradient: float = _option(
        100.0, "(0, inf)", "That scaling cuts each gradient at the start down to this."
    )
    acceptable_tol: float = _option(
        1e-6,
        "(0, inf)",
        "The largest scaled error of an acceptable iterate. The acceptable level applies only"
        " with Ipopt's meaning, or if one of its options is given.",
    )
    acceptable_iter: int = _option(
        15, "[0, inf]", "This many acceptable iterates in a row end the run. 0 turns the level off."
    )
    acceptable_constr_viol_tol: float = _option(
        1e-2, "(0, inf]", "The largest violation of an acceptable iterate."
    )
    acceptable_dual_inf_tol: float = _option(
        1e10, "(0, inf]", "The largest gradient of the Lagrangian at an acceptable iterate."
    )
    acceptable_compl_inf_tol: float = _option(
        1e-2, "(0, inf]", "The largest complementarity at an acceptable iterate."
    )
    acceptable_obj_change_tol: float = _option(
        1e20, "[0, inf]", "The largest relative change of the objective at an acceptable iterate."
    )
    progress_tol: float = _option(
        0.0,
        "[0, inf)",
        "End as acceptable, at a feasible point, once 10 iterations have changed the objective by"
        " at most this share of it. 0 turns this off.",
    )
    obj_scaling_factor: float = _option(
        1.0, "(-inf, inf)", "Minimize this multiple of the objective. A negative one maximizes."
    )
    nlp_lower_bound_inf: float = _option(
        -1e20, "[-inf, inf)", "A lower bound at or below this is no bound."
    )
    nlp_upper_bound_inf: float = _option(
        1e20, "(-inf, inf]", "An upper bound at or above this is no bound."
    )
    max_iter: int = _option(50_000, "[0, inf]", "The most accepted steps.")
    max_eval: int = _option(
        math.inf, "[1, inf]", "The most calls of the objective, differences and probes included."
    )
    time_limit: float = _option(
        math.inf, "[0, inf]", "Seconds after which no evaluation starts, the first apart."
    )
    memory: int = _option(
        10,
        "[1, 1000]",
        "The number of stored curvature pairs, or of vectors for a subspace method. Left unset,"
        " auto keeps up to 40 on small problems. The full Broyden methods use memory_limit"
        " instead.",
    )
    nonmonotone: int = _option(
        8,
        "[0, 1000]",
        "A step must improve on the largest of this many recent objective values. 0 is monotone.",
    )
    print_level: int = _option(
        0, "[0, 12]", "0 is silent, 1 a summary, 2 adds a thinned table, 3 and up every iteration."
    )
    output_file: str = _option("", _PATH, "A file that gets a log of its own.")
    file_print_level: int = _option(3, "[0, 12]", "The print_level of output_file.")
    file_append: bool = _option(False, "", "Add to output_file instead of replacing it.")
    check_derivatives: bool = _option(
        False, "", "Compare the derivatives with differences at the start, and stop if they differ."
    )
    warm_start: bool = _option(
        False, "", "Start from the curvature and the multipliers of the previous solve."
    )
    warm_start_init_point: bool = _option(
        True, "", "Start from the constraints' multipliers, if any are given."
    )
    mu_init: float = _option(
        0.1, "(0, inf)", "The first barrier parameter. Left unset, the adaptive update chooses it."
    )
    mu_strategy: str = _option(
        "adaptive",
        "monotone, adaptive",
        "The update of the barrier parameter. The adaptive one falls back on the monotone one.",
    )
    bound_push: float = _option(
        0.01,
        "(0, inf)",
        "The interior-point method starts this far inside a bound, times the bound's magnitude if"
        " that is above 1.",
    )
    bound_frac: float = _option(
        0.01, "(0, 0.5]", "The most that bound_push moves a start, as a share of its range."
    )

    mu_initial: float = _parameter(1.0, "(0, inf)", "The first regularization μ₀.")
    mu_min: float = _parameter(1e-4, "(0, inf)", "The floor of μ.")
    mu_max: float = _parameter(1e15, "(0, inf)", "The method gives up when μ exceeds this.")
    mu_decrease: float = _parameter(0.5, "(0, 1)", "The factor on μ after a very good step.")
    mu_increase: float = _parameter(4.0, "[1.01, inf)", "The factor on μ after a rejected step.")
    accept_ratio: float = _parameter(
        1e-4, "[0, 1)", "A step is accepted above this ratio of actual to predicted decrease."
    )
    good_ratio: float = _parameter(0.9, "(0, 1)", "A step is very good above this ratio.")
    min_descent: float = _parameter(
        1e-4, "[0, 1)", "A step is tried only if its predicted decrease exceeds this times ‖g‖‖d‖."
    )
    min_curvature: float = _parameter(
        1e-8, "[0, inf)", "The cautious update stores a curvature pair only above this threshold."
    )
    probes: bool = _parameter(
        True,
        "",
        "Measure the Hessian with extra gradient evaluations, where counting shows that it pays.",
    )
    rounding_rule: bool = _parameter(
        False, "", "Do not judge a step by a change in the objective that may be rounding alone."
    )
    rejected_pairs: bool = _parameter(
        True, "", "Learn curvature from rejected steps too, at the price of their gradients."
    )
    wolfe_decrease: float = _parameter(
        1e-4, "(0, 1)", "A line search needs this fraction of the decrease that the slope promises."
    )
    wolfe_curvature: float = _parameter(
        0.9, "(0, 1)", "A Wolfe search needs the slope to fall to this fraction of its first size."
    )
    update: str = _parameter("bfgs", "bfgs, sr1, psb", "The quasi-Newton formula.")
    poor_ratio: float = _parameter(0.25, "[0, 1)", "The radius shrinks below this ratio.")
    radius_min: float = _parameter(
        1e-15, "(0, inf)", "The method gives up when the radius falls below this."
    )
    radius_decrease: float = _parameter(
        0.25, "(0, 0.99]", "The factor on the radius after a poor step."
    )
    radius_increase: float = _parameter(
        2.0, "(1, inf)", "The factor on the radius after a very good step to the boundary."
    )
    rank_tol: float = _parameter(
        1e-7, "(0, 1)", "A stored vector is dependent if its sine to the others is below this ν."
    )
    psi: float = _parameter(
        0.0,
        "(-inf, inf)",
        "The member ψ of Broyden's class: 0 is BFGS and 1 is DFP. Above 1, a step on which it"
        " would make the matrix indefinite uses BFGS.",
    )
    span_tol: float = _parameter(
        0.1, "[0, 1)", "A gradient is stored if more than this fraction C lies outside the span."
    )
    memory_limit: float = _parameter(
        1024.0, "(0, inf]", "The MiB of storage at which a method with unlimited memory stops."
    )

    given: frozenset[str] = frozenset()  # the names that the user set
    has_ipopts_meaning: bool = False  # they came through the redirect or CasADi's key "ipopt"
    processor_time_limit: float = math.inf  # max_cpu_time, if it has Ipopt's meaning

    @property
    def gives_acceptable_option(self) -> bool:
        return any(name.startswith("acceptable_") for name in self.given)

    @property
    def has_acceptable_level(self) -> bool:
        is_asked_for = self.has_ipopts_meaning or self.gives_acceptable_option
        return is_asked_for and self.acceptable_iter > 0


DECLARATIONS: dict[str, Declaration] = {
    entry.name: Declaration(entry.name, entry.type, entry.default, **entry.metadata)
    for entry in fields(Options)
    if isinstance(entry.type, type) and entry.metadata
}

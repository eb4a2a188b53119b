"""Options: conversion, ranges, and the parameters of each method."""

import math

import numpy as np
import pytest

from regqn_backend.errors import InputError
from regqn_backend.methods import METHODS
from regqn_backend.methods.settings import resolve_options
from regqn_backend.options.declarations import DECLARATIONS


@pytest.mark.parametrize(
    ("name", "given", "expected"),
    [
        ("tol", "1e-8", 1e-8),
        ("tol", np.float32(0.5), 0.5),
        ("tol", None, 1e-6),
        ("max_iter", "1e3", 1000),
        ("max_iter", "inf", math.inf),
        ("memory", np.array([7]), 7),
        ("warm_start", "Yes", True),
        ("warm_start", 0, False),
        ("method", " TR-Line ", "tr-line"),
    ],
)
def test_values_are_converted(name, given, expected):
    value = getattr(resolve_options({name: given}), name)
    assert (value, type(value)) == (expected, type(expected))


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"tol": -1}, r"'tol' must be a number in \[0, inf\)"),
        ({"tol": math.nan}, "'tol' must be"),
        ({"tol": "1 + 1"}, "'tol' must be"),
        ({"tol": True}, "'tol' must be"),
        ({"memory": 2.5}, "whole number"),
        ({"memory": 10**400}, "whole number"),
        ({"warm_start": 2}, "true or false"),
        ({"max_iters": 1}, "Did you mean 'max_iter'"),
        ({"method": "gcg_restart"}, "Did you mean 'gcg-restart'"),
        ({"method": "tr-eig-ms", "update": "dfp"}, "one of bfgs, sr1, psb"),
        ({"method": "tr-dogleg", "update": "sr1"}, "These do: tr-eig-inf2, tr-eig-ms22, tr-eig-ms"),
        ({"method": "gcg", "psi": math.inf}, "'psi' must be"),
        ({"method": "reg-lbfgs", "accept_ratio": 0.95}, "must not exceed 'good_ratio'"),
        ({"method": "gcg", "wolfe_decrease": 0.95}, "must not exceed 'wolfe_curvature'"),
    ],
)
def test_bad_values_are_explained(given, message):
    with pytest.raises(InputError, match=message):
        resolve_options(given)


@pytest.mark.parametrize("method", METHODS)
def test_defaults_are_valid_and_can_be_overridden(method):
    defaults = METHODS[method].defaults
    options = resolve_options({"method": method, **defaults, "memory": 3})
    assert {name: getattr(options, name) for name in [*defaults, "memory"]} == {
        **defaults,
        "memory": 3,
    }


def test_every_parameter_belongs_to_a_method():
    taken = {name for method in METHODS.values() for name in method.defaults}
    assert {name for name, entry in DECLARATIONS.items() if not entry.general} <= taken


def test_ipopts_names_are_translated_or_ignored_aloud():
    assert resolve_options({"max_cpu_time": "30", "sb": "yes"}).time_limit == 30
    assert resolve_options({"memory": 7, "limited_memory_max_history": 3}).memory == 7
    with pytest.warns(UserWarning, match="linear_solver, mu_oracle"):
        options = resolve_options({"mu_oracle": "loqo", "linear_solver": "ma27"})
    assert options == resolve_options({})

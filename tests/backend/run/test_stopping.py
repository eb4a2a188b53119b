"""The stopping test on points that are written out, with one variable and at most one row."""

from dataclasses import replace

import numpy as np
import pytest

from regqn_backend.evaluation.box import Box
from regqn_backend.evaluation.point import Point
from regqn_backend.methods.settings import resolve_options
from regqn_backend.problem import Names
from regqn_backend.run.explanation import describe_accuracy, describe_stall
from regqn_backend.run.iterate import ConstraintState, Iterate, LastStep
from regqn_backend.run.stopping import WITHIN_NOISE, OptimalityTest

SHORT, LONG = LastStep(1e-12, 1.0), LastStep(0.1, 1.0)


def one(number):
    return np.array([number], float)


def point(gradient=0.0, terms=1.0, x=1.0, rows=None, last_step=LONG):
    objective, violation = Point(one(x), 0.0, one(gradient)), rows.violations[0] if rows else 0.0
    return Iterate(
        objective, one(gradient), abs(gradient), lambda *_: one(terms), last_step, violation, rows
    )


def row(violation=0.0, terms=1.0, gap=0.0, multiplier=1.0):
    return ConstraintState(
        one(violation), one(gap), one(multiplier), lambda _: one(terms), lambda: one(terms)
    )


def judge(start=None, lower=-np.inf, fields=None, **given):
    options = replace(resolve_options(given), **fields or {})
    return OptimalityTest(options, Box(1, one(lower), None), start or point(1.0)), options


def test_a_distant_point_is_refused_without_its_terms():
    assert not judge()[0].accepts(replace(point(1e-3), terms=None))


def test_a_default_tolerance_is_also_relative_and_a_given_one_is_not():
    faint, tiny_row = point(1e-9, terms=1e-8), point(rows=row(1e-15, terms=1e-14))
    assert not judge()[0].accepts(faint)
    assert not judge()[0].accepts(tiny_row)
    assert not judge()[0].is_feasible(tiny_row)
    assert judge(tol=1e-6)[0].accepts(faint)
    assert judge(constr_viol_tol=1e-8)[0].accepts(tiny_row)


def test_a_default_tolerance_yields_to_rounding_once_the_steps_are_short():
    joules = point(rows=row(3e-7, terms=1e9), last_step=SHORT)
    test, options = judge()
    assert test.accepts(joules)
    assert test.is_feasible(joules)
    assert "violation is 3e-07" in describe_accuracy(test, joules, options)
    assert not test.accepts(replace(joules, last_step=LONG))
    assert not test.holds(point(rows=row(1e-3, terms=1e9)), WITHIN_NOISE)


def test_a_stall_names_only_the_option_that_blocks():
    joules = point(rows=row(3e-7, terms=1e9), last_step=SHORT)
    test, options = judge(constr_viol_tol=1e-8)
    assert not test.holds(joules, WITHIN_NOISE)
    message = describe_stall(test, joules, options, Names())
    assert "g[0] is off by 3e-07, and constr_viol_tol allows 1e-08" in message
    assert "optimality" not in message


def test_noise_excuses_only_a_gradient_that_has_fallen_far():
    test, _ = judge()
    assert test.holds(replace(point(1e-4), error=one(1e-4)), WITHIN_NOISE)
    assert not test.holds(replace(point(1e-4), error=one(1e-6)), WITHIN_NOISE)
    assert not test.holds(replace(point(0.1), error=one(0.1)), WITHIN_NOISE)


def test_a_row_with_a_multiplier_must_be_at_its_limit():
    pulling = Point(one(1.0), 0.0, one(-1.0))  # the objective that the multiplier balances
    assert not judge()[0].accepts(replace(point(rows=row(gap=1e-3)), objective=pulling))
    assert judge()[0].accepts(replace(point(rows=row(gap=1e-9)), objective=pulling))


def test_a_solution_at_zero_passes_by_the_size_of_the_start():
    start, near = point(1.0), replace(point(1e-12, x=1e-12), terms=lambda sizes, _: sizes)
    assert judge(start)[0].accepts(near)
    assert not judge(point(1e-12, x=1e-12))[0].accepts(near)


def test_ipopts_tol_is_for_the_scaled_problem():
    steep, scaled = point(1e6), {"tol_is_scaled": True}
    assert judge(steep, fields=scaled, tol=1e-8)[0].accepts(point(9e-5))
    assert not judge(steep, fields=scaled, tol=1e-8)[0].accepts(point(2e-4))
    assert not judge(steep, tol=1e-8)[0].accepts(point(9e-5))
    capped = scaled | {"dual_inf_tol": 1e-5}
    assert not judge(steep, fields=capped, tol=1e-8)[0].accepts(point(9e-5))


@pytest.mark.parametrize(("multiplier", "accepted"), [(1.0, False), (1e5, True)])
def test_ipopts_tol_grows_with_the_multipliers(multiplier, accepted):
    test, _ = judge(point(1.0, rows=row()), fields={"tol_is_scaled": True}, tol=1e-8)
    assert test.accepts(point(5e-6, rows=row(multiplier=multiplier))) == accepted


def test_compl_inf_tol_limits_a_multiplier_times_its_gap():
    pressed = replace(point(1e4, x=1e-7), optimality=1e-7)
    assert judge(lower=0, tol=1e-6)[0].accepts(pressed)
    assert not judge(lower=0, fields={"compl_inf_tol": 1e-4}, tol=1e-6)[0].accepts(pressed)

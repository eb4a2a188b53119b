"""The table: what is tried on a problem with general constraints, when, and on what budget.

The search runs the first attempt that applies and has not run yet, and then looks again. The
driver stops it at the first iterate that passes the stopping test.
"""

import math
from collections.abc import Callable
from functools import partial
from operator import attrgetter
from typing import NamedTuple

from regqn_backend.constrained.ending import Steps
from regqn_backend.constrained.good_start import (
    CLOSEST,
    closeness_of,
    from_a_good_start,
    is_promising,
)
from regqn_backend.constrained.history import History
from regqn_backend.constrained.interior_point.method import interior_point, penalty_method
from regqn_backend.constrained.interior_point.restoration import seek_feasibility
from regqn_backend.constrained.iterate import ConstrainedIterate
from regqn_backend.constrained.square import Damping, newton_steps
from regqn_backend.constrained.standard_form.form import StandardForm
from regqn_backend.constrained.standard_form.sizes import beside
from regqn_backend.linear.vectors import largest

NEWTON_STEPS = 50
TIGHT_CEILING = 10.0  # θ_max, as a multiple of the first violation


class Attempt(NamedTuple):
    name: str  # for the log
    applies: Callable[[StandardForm, History], bool]
    start: Callable[[History], ConstrainedIterate]
    run: Callable[[StandardForm, ConstrainedIterate], Steps]
    budget: float = math.inf  # of steps
    rescales: bool = False  # all sizes are first scaled to about 1, as measured at its start
    seeks_feasibility: bool = False  # it ends at the first feasible point


def _is_square(form: StandardForm, history: History) -> bool:
    """By count. Newton's method gives up at once if the rank disagrees."""
    return form.layout.is_square and not history.is_beside_saddle


def _is_good(form: StandardForm, history: History) -> bool:
    is_plain = not (form.layout.is_square or history.is_beside_saddle or history.start.barrier)
    return is_plain and is_promising(form, history.start)


def may_be_feasible(form: StandardForm, history: History) -> bool:
    return not history.seems_infeasible


def _was_not_as_published(form: StandardForm, history: History) -> bool:
    is_adaptive = form.model.options.mu_strategy == "adaptive" and form.layout.bounds.owners.size
    return may_be_feasible(form, history) and bool(is_adaptive or largest(history.start.estimates))


def lacks_feasible_point(form: StandardForm, history: History) -> bool:
    return history.feasible is None


def has_feasible_point(form: StandardForm, history: History) -> bool:
    return history.feasible is not None


def feasible_point(history: History) -> ConstrainedIterate:
    return history.feasible or history.first


def _best_start(history: History) -> ConstrainedIterate:
    ending = history.endings[-1] if history.endings else None
    return ending.point if ending and ending.point else history.start


def _interior_point(form: StandardForm, start: ConstrainedIterate) -> Steps:
    closeness = closeness_of(form, start)
    is_adaptive = form.model.options.mu_strategy == "adaptive"
    return interior_point(form, start, is_adaptive, closeness, is_warm=closeness < 1)


def from_beside(
    run: Callable[[StandardForm, ConstrainedIterate], Steps], way: float
) -> Callable[[StandardForm, ConstrainedIterate], Steps]:
    """A stationary point of the violation may be a saddle, which a symmetry holds a run on."""

    def moved(form: StandardForm, start: ConstrainedIterate) -> Steps:
        model = form.model
        near = model.evaluate(beside(start.x, model.box, way, form.scales.sizes(start.x)))
        return run(
            form,
            form.conditions.iterate(near)
            if form.scales.is_beside(near, start.evaluation)
            else start,
        )

    return moved


START, FIRST = attrgetter("start"), attrgetter("first")

ATTEMPTS = (
    *(
        Attempt(name, _is_square, START, partial(newton_steps, damping=damping), NEWTON_STEPS)
        for name, damping in [
            ("Newton's method, damped by the residual", Damping.RESIDUAL),
            ("Newton's method, damped by Deuflhard's test", Damping.NEXT_STEP),
            ("Newton's method, undamped", Damping.NOTHING),
        ]
    ),
    Attempt(
        "active set of the start",
        _is_good,
        START,
        from_a_good_start,
        NEWTON_STEPS,
    ),
    Attempt("interior point", may_be_feasible, _best_start, _interior_point),
    Attempt(
        "feasibility, beside the start",
        lacks_feasible_point,
        FIRST,
        from_beside(seek_feasibility, -1.0),
        seeks_feasibility=True,
    ),
    Attempt("l1 penalty", may_be_feasible, START, penalty_method),
    Attempt("monotone interior point", _was_not_as_published, START, interior_point),
    Attempt(
        "rescaled interior point",
        may_be_feasible,
        History.best,
        partial(interior_point, ceiling=TIGHT_CEILING),
        rescales=True,
    ),
    Attempt(
        "from a feasible point",
        has_feasible_point,
        feasible_point,
        partial(interior_point, closeness=CLOSEST, ceiling=TIGHT_CEILING),
    ),
)

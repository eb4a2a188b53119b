"""The table: what is tried on a problem with general constraints, when, and on what budget.

The search runs the first attempt that applies and has not run yet, and then looks again. The
driver stops it at the first iterate that passes the stopping test.
"""

import math
from collections.abc import Callable
from functools import partial
from operator import attrgetter
from typing import NamedTuple

from regqn_backend.constrained.active_set import active_set_steps
from regqn_backend.constrained.ending import Steps
from regqn_backend.constrained.history import History
from regqn_backend.constrained.interior_point.method import interior_point, penalty_method
from regqn_backend.constrained.interior_point.restoration import seek_feasibility
from regqn_backend.constrained.iterate import ConstrainedIterate
from regqn_backend.constrained.square import Damping, newton_steps
from regqn_backend.constrained.standard_form.form import StandardForm
from regqn_backend.constrained.standard_form.sizes import beside
from regqn_backend.linear.vectors import largest

NEWTON_STEPS = 50
WARM_ALLOWANCE = 10.0  # the first step from a warm start may raise the error by this factor
WARM_PATIENCE = 32  # setbacks in guessing its active set; a barrier run costs dozens of guesses
# A start with multipliers gets a barrier in proportion to its error. A larger one would push it
# away, and a smaller one would leave it stuck at the bounds of its old active set.
WARM_SHARE, CLOSEST = 10.0, 1e-3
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


def _is_warm(form: StandardForm, history: History) -> bool:
    is_plain = not (form.layout.is_square or history.is_beside_saddle or history.start.barrier)
    return is_plain and largest(history.start.estimates) > 0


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


def _with_the_users_options(form: StandardForm, start: ConstrainedIterate) -> Steps:
    closeness, multipliers = 1.0, None
    if start.barrier:  # on the central path the error is at most the barrier parameter's root
        error = min(start.kkt_error(form.scales), 1.0)
        barrier = max(start.barrier * form.objective_scale, error * error)
        closeness, multipliers = min(barrier / form.model.options.mu_init, 1.0), start.estimates
    elif largest(start.estimates):
        closeness = min(closeness, max(WARM_SHARE * start.kkt_error(form.scales), CLOSEST))
        multipliers = start.estimates if closeness < 1 else None
    if start.last_step:  # a full barrier would centre the run on the saddle that it has just left
        closeness = CLOSEST
    is_adaptive = form.model.options.mu_strategy == "adaptive"
    return interior_point(form, start, is_adaptive, closeness, multipliers)


def from_beside(
    run: Callable[[StandardForm, ConstrainedIterate], Steps], way: float
) -> Callable[[StandardForm, ConstrainedIterate], Steps]:
    """A stationary point of the violation may be a saddle, which a symmetry holds a run on."""

    def moved(form: StandardForm, start: ConstrainedIterate) -> Steps:
        model = form.model
        near = model.evaluate(beside(start.x, model.box, way, form.scales.sizes(start.x)))
        return run(form, form.conditions.iterate(near) if near.is_usable() else start)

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
        _is_warm,
        START,
        partial(active_set_steps, allowance=WARM_ALLOWANCE, patience=WARM_PATIENCE),
        NEWTON_STEPS,
    ),
    Attempt("interior point", may_be_feasible, START, _with_the_users_options),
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
        partial(interior_point, closeness=CLOSEST, ceiling=CLOSEST),
    ),
)

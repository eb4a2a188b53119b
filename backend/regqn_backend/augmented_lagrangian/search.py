"""The search for a named method, and for a Jacobian that cannot be factored."""

from collections.abc import Callable

from regqn_backend.augmented_lagrangian.method import MultiplierMethod
from regqn_backend.constrained.attempts import (
    FIRST,
    START,
    Attempt,
    feasible_point,
    from_beside,
    lacks_feasible_point,
    may_be_feasible,
)
from regqn_backend.constrained.ending import Reason
from regqn_backend.constrained.face import FaceMethod
from regqn_backend.constrained.history import History
from regqn_backend.constrained.iterate import ConstrainedIterate
from regqn_backend.constrained.search import ConstrainedSearch
from regqn_backend.constrained.standard_form.form import StandardForm
from regqn_backend.constrained.standard_form.model import Evaluation, Model
from regqn_backend.warm_start import WarmStart

LARGER_PENALTIES = 4  # after that many it is at its ceiling
SMALLER_PENALTIES = 2
_ORIGINS: list[tuple[str, Callable[[History], ConstrainedIterate], float]] = [
    ("best point", History.best, 1.0),
    ("start", FIRST, -1.0),
]


class MultiplierSearch(ConstrainedSearch):
    def __init__(self, model: Model, start: Evaluation, warm_start: WarmStart | None) -> None:
        model.prefer_products()
        super().__init__(model, start, None)
        self._method = method = MultiplierMethod(self.form.conditions, self.form.scales, warm_start)
        larger = Attempt("a larger penalty", _penalty_was_weak, feasible_point, method.tightened)
        smaller = Attempt("a smaller penalty", _has_stalled, History.best, method.relaxed)
        self._face = face = FaceMethod(model, start, warm_start)
        self.attempts = [
            Attempt("on the faces of the constraints", face.applies, START, face.search),
            Attempt("augmented Lagrangian", may_be_feasible, START, method.search),
            *[larger] * LARGER_PENALTIES,
            *(
                Attempt(
                    f"feasibility, beside the {name}",
                    lacks_feasible_point,
                    start,
                    from_beside(method.reduce_violation, way),
                    seeks_feasibility=True,
                )
                for name, start, way in _ORIGINS
            ),
            *[smaller] * SMALLER_PENALTIES,
        ]

    def escape(self, point: ConstrainedIterate) -> None:
        """The search for a saddle needs factors."""

    def _curvature(self) -> WarmStart | None:
        return self._face.save() if self._face.has_run else self._method.save()


def _penalty_was_weak(form: StandardForm, history: History) -> bool:
    """It has let the objective run away, or lead the run past every feasible point."""
    reason = history.endings[-1].reason if history.endings else None
    return reason in (Reason.RUNAWAY, Reason.FEASIBLE) and history.feasible is not None


def _has_stalled(form: StandardForm, history: History) -> bool:
    return may_be_feasible(form, history) and history.endings[-1].reason is Reason.STALLED

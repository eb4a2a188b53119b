"""The step of the opening search: along −g/‖g‖, with the distance as its parameter."""

from regqn_backend.evaluation.box import Box
from regqn_backend.evaluation.point import Point
from regqn_backend.linear.vectors import norm
from regqn_backend.loop import Proposal, Step
from regqn_backend.steps.active_set import project_proposal


class SteepestDescent(Step):
    def __init__(self, box: Box) -> None:
        self._box = box

    def prepare(self, point: Point) -> None:
        gradient = self._box.free_gradient(point.x, point.gradient)
        self._point = point
        self._gradient_norm = norm(gradient)
        self._direction = gradient / -self._gradient_norm

    def compute(self, parameter: float) -> Proposal | None:
        if not self._gradient_norm:
            return None
        step, decrease = parameter * self._direction, parameter * self._gradient_norm
        proposal = Proposal(self._point.x + step, step, parameter, -decrease, decrease, decrease)
        return project_proposal(proposal, self._point, self._box) if self._box.bounded else proposal

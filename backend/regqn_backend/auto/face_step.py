"""The step of `auto` on a face of the bounds and a few linear constraints."""

from regqn_backend.auto.selection import MetricSelection
from regqn_backend.auto.step import MetricStep
from regqn_backend.curvature.face_metric import FaceMetric
from regqn_backend.evaluation.point import Point
from regqn_backend.evaluation.polyhedron import Face, Polyhedron
from regqn_backend.loop import Proposal, Setup
from regqn_backend.problem import Vector


class FaceMetricStep(MetricStep):
    """The metric and each new pair are restricted to the face."""

    def __init__(self, setup: Setup, selection: MetricSelection, polyhedron: Polyhedron) -> None:
        super().__init__(setup, selection)
        self._polyhedron = polyhedron
        self._face: Face | None = None
        self._restricted: FaceMetric | None = None

    def _find_face(self, point: Point) -> None:
        self._polyhedron.weights = self._selection.metric.diagonal()
        face = self._polyhedron.face(point.x, point.gradient)
        self._face, self._restricted, self._gradient = face, None, face.lagrangian_gradient
        super()._find_face(point)
        if metric := self._metric():
            metric.project_change(self._gradient)

    def _metric(self) -> FaceMetric | None:
        """None where only bounds are active."""
        face, whole = self._face, self._selection.metric
        if face is None or not face.active.any():
            return None
        if self._restricted is None or self._restricted.whole is not whole:
            self._restricted = FaceMetric(whole, face.free, self._polyhedron.matrix[face.active])
        return self._restricted

    def _descend_on_face(self, step: Vector, parameter: float) -> None:
        self._polyhedron.weights = self._selection.metric.diagonal()
        if (metric := self._metric()) is None:
            super()._descend_on_face(step, parameter)
            return
        self._pairs.descend(step, metric, self._gamma, parameter)
        metric.project_step(step)  # older pairs may be those of another face

    def _restrict(self, change: Vector) -> None:
        super()._restrict(change)
        if metric := self._metric():
            metric.project_change(change)

    def reject(self, trial: Point, proposal: Proposal) -> None:
        self._polyhedron.boundary.reject(trial)

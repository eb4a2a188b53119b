"""Linear constraints for a step that knows none: it moves on a face of the polyhedron."""

import numpy as np

from regqn_backend.curvature.face_metric import FaceMetric
from regqn_backend.curvature.metrics import Identity
from regqn_backend.evaluation.point import Point
from regqn_backend.evaluation.polyhedron import Face, Polyhedron
from regqn_backend.loop import Proposal, Step
from regqn_backend.problem import Vector
from regqn_backend.steps.active_set import project_on_face
from regqn_backend.steps.limited_memory import LimitedMemoryStep
from regqn_backend.warm_start import WarmStart


class FaceStep(Step):
    """Shows the inner step the gradient's projection on the face, and gives it the normals.

    The inner step then solves with Zᵀ(B + μI)Z, where Z is an orthonormal basis of the face.
    """

    def __init__(self, inner: LimitedMemoryStep, polyhedron: Polyhedron) -> None:
        self._inner, self._polyhedron = inner, polyhedron
        self._point: Point | None = None
        self._face: Face
        self._metric: FaceMetric
        self._reduced: Point

    def _enter(self, point: Point) -> None:
        polyhedron = self._polyhedron
        self._point, self._face = point, polyhedron.face(point.x, point.gradient)
        self._metric = FaceMetric(Identity(), self._face.free, polyhedron.matrix[self._face.active])
        self._reduced = self._on_face(point)

    def _on_face(self, point: Point) -> Point:
        face, metric = self._face, self._metric

        def gradient() -> Vector:
            projected = (point.gradient + face.multipliers @ self._polyhedron.matrix) * face.free
            metric.project_change(projected)
            return projected

        return Point(point.x, point.value, gradient)

    def prepare(self, point: Point) -> None:
        self._enter(point)
        self._inner.held = np.flatnonzero(~self._face.free)
        self._inner.normals = self._metric.normals if len(self._metric.normals) else None
        self._inner.prepare(self._reduced)

    def compute(self, parameter: float) -> Proposal | None:
        proposal = self._inner.compute(parameter)
        return proposal and project_on_face(proposal, self._face, self._polyhedron)

    def learn(self, origin: Point, trial: Point, proposal: Proposal) -> None:
        if origin is not self._point:
            self._enter(origin)
        self._inner.learn(self._reduced, self._on_face(trial), proposal)

    def reject(self, trial: Point, proposal: Proposal) -> None:
        self._polyhedron.boundary.reject(trial)
        self._inner.reject(self._on_face(trial), proposal)

    def save(self) -> WarmStart | None:
        return self._inner.save()

    def restore(self, warm_start: WarmStart) -> bool:
        return self._inner.restore(warm_start)

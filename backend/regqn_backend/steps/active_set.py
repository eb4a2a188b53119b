"""Bounds for a step that knows none: it moves the free variables, and the trial is projected."""

import numpy as np

from regqn_backend.evaluation.box import Box
from regqn_backend.evaluation.point import Point
from regqn_backend.evaluation.polyhedron import Face, Polyhedron
from regqn_backend.kernels.bounds import range_violations
from regqn_backend.linear.routines import blas
from regqn_backend.linear.vectors import dot, norm
from regqn_backend.loop import Proposal, Step
from regqn_backend.problem import Indices, Mask
from regqn_backend.steps.limited_memory import LimitedMemoryStep
from regqn_backend.steps.sparse_changes import ClippedProposal, Edit, EditedPoint
from regqn_backend.warm_start import WarmStart


def project_proposal(proposal: Proposal, origin: Point, box: Box) -> Proposal | None:
    """The proposal bent into the box, or None if it no longer descends. Takes over its x.

    The prediction shrinks with the slope, which makes the ratio test Armijo's rule along the
    projection arc. A short enough gradient step always passes it.
    """
    if isinstance(box, Polyhedron):
        return project_on_face(proposal, box.face(origin.x, origin.gradient), box)
    x = proposal.x
    if box.is_short and not range_violations(x, box.lower, box.upper)[1]:
        return proposal
    outside = ((x < box.lower) | (x > box.upper)).nonzero()[0]
    if not outside.size:
        return proposal
    x[outside] = ends = np.minimum(np.maximum(x[outside], box.lower[outside]), box.upper[outside])
    step = proposal.step.copy()
    step[outside] = ends - origin.x[outside]
    slope = dot(origin.gradient, step)
    if not (slope < 0 and proposal.slope < 0):
        return None
    predicted = proposal.predicted * (slope / proposal.slope)
    # ‖g‖‖step‖ would count the large gradients of variables that had almost no room to move.
    steepest = blas.dasum(origin.gradient * step)
    edit = Edit(outside, step[outside] - proposal.step[outside])
    return ClippedProposal(
        x, step, norm(step), slope, predicted, steepest, clipped=True, source=proposal, edit=edit
    )


def project_on_face(proposal: Proposal, face: Face, polyhedron: Polyhedron) -> Proposal | None:
    """As `project_proposal`, with linear constraints."""
    if (feasible := polyhedron.feasible_step(face, proposal.step)) is None:
        return None
    step, proposal.x = feasible
    if step is proposal.step:
        return proposal
    slope = dot(face.lagrangian_gradient, step)
    if not (slope < 0 and proposal.slope < 0):
        return None
    predicted = proposal.predicted * (slope / proposal.slope)
    steepest = blas.dasum(face.lagrangian_gradient * step)
    return Proposal(proposal.x, step, norm(step), slope, predicted, steepest, clipped=True)


class ActiveSetStep(Step):
    """Shows the inner step only the gradient of the free variables.

    Its pairs are then 0 on every variable that was held when they were made. So only the
    variables held now and free within the memory need to be taken out of its algebra.
    """

    def __init__(self, inner: LimitedMemoryStep, box: Box) -> None:
        self._inner = inner
        self._box = box
        self._point: Point | None = None
        self._free: Mask = np.empty(0, bool)
        self._reduced: Point
        self._next: tuple[Point, Point] | None = None  # an accepted point, seen on the old face
        # For each variable, the count of pairs after which the store is 0 there.
        self._clean_after = np.zeros(len(box.lower), np.int32)

    def _enter(self, point: Point) -> None:
        free = self._box.free(point.x, point.gradient)
        if self._next and self._next[0] is point:
            self._reduced = self._next[1]  # on the same face, the inner step's products still hold
            changed = np.flatnonzero(free != self._free)
            if changed.size:
                released, gradient = free[changed], point.gradient[changed]
                edit = Edit(changed, np.where(released, gradient, -gradient))
                self._reduced = EditedPoint(self._reduced, edit)
                self._mark_used(changed[~released])
        else:
            self._reduced = Point(point.x, point.value, point.gradient * free)
            if self._free.size:
                self._mark_used(self._free & ~free)
        self._point, self._free, self._next = point, free, None

    def _mark_used(self, variables: Mask | Indices) -> None:
        pairs = self._inner.pairs
        self._clean_after[variables] = pairs.added + pairs.capacity

    def prepare(self, point: Point) -> None:
        self._enter(point)
        self._inner.held = np.flatnonzero(
            (self._clean_after > self._inner.pairs.added) & ~self._free
        )
        self._inner.prepare(self._reduced)

    def compute(self, parameter: float) -> Proposal | None:
        proposal = self._inner.compute(parameter)
        return proposal and project_proposal(proposal, self._reduced, self._box)

    def learn(self, origin: Point, trial: Point, proposal: Proposal) -> None:
        if origin is not self._point:
            self._enter(origin)
        reduced = Point(trial.x, trial.value, trial.gradient * self._free)
        self._inner.learn(self._reduced, reduced, proposal)
        self._next = trial, reduced

    def reject(self, trial: Point, proposal: Proposal) -> None:
        reduced = Point(trial.x, trial.value, lambda: trial.gradient * self._free)
        self._inner.reject(reduced, proposal)

    def save(self) -> WarmStart | None:
        return self._inner.save()

    def restore(self, warm_start: WarmStart) -> bool:
        restored = self._inner.restore(warm_start)
        self._mark_used(np.ones(warm_start.size, bool))
        return restored

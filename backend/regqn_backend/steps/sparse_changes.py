"""Vectors that differ from earlier ones in a few entries, and so need no new pass over a store."""

from dataclasses import dataclass
from typing import NamedTuple

from regqn_backend.evaluation.point import Point
from regqn_backend.loop import Proposal
from regqn_backend.problem import Indices, Vector


class Edit(NamedTuple):
    """What was added to the earlier vector."""

    indices: Indices
    values: Vector


@dataclass(slots=True, kw_only=True)
class ClippedProposal(Proposal):
    """The step of `source`, cut at some bounds."""

    source: Proposal
    edit: Edit


class EditedPoint(Point):
    """`source` seen on another face of the box."""

    __slots__ = ("edit", "source")

    def __init__(self, source: Point, edit: Edit) -> None:
        gradient = source.gradient.copy()
        gradient[edit.indices] += edit.values
        super().__init__(source.x, source.value, gradient)
        self.source = source
        self.edit = edit

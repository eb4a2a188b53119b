"""The index maps of the standard form. They depend only on which bounds are finite or equal."""

from typing import NamedTuple

import numpy as np

from regqn_backend.kernels.bounds import HAS_LOWER, HAS_UPPER, IS_FIXED
from regqn_backend.problem import Indices, Vector


class BoundList(NamedTuple):
    """The finite bounds on z, the lower ones first."""

    owners: Indices
    signs: Vector  # 1 for a lower bound, and −1 for an upper one
    is_alone: Vector  # 1 if its owner has no other bound
    sources: Indices  # where each stands among all lower and then all upper bounds


class Layout:
    """z holds the variables that are not fixed, and then a slack for each inequality."""

    def __init__(self, variable_kinds: Indices, row_kinds: Indices, simple_rows: Indices) -> None:
        is_left = np.ones(row_kinds.size, bool)
        is_left[simple_rows] = False
        self.all_are_simple = not is_left.any()
        # A constraint with no finite bound is only reported.
        self.general = np.flatnonzero(is_left & (row_kinds != 0))
        self.all_are_general = self.general.size == row_kinds.size
        self.fixed = (variable_kinds & IS_FIXED) != 0
        self.movable = 1.0 - self.fixed
        self.free = np.flatnonzero(~self.fixed)
        self.size, self.count = self.free.size, self.general.size

        kinds = np.concatenate([variable_kinds[self.free], row_kinds[self.general]])
        self.is_equality = (kinds & IS_FIXED) != 0  # over the free variables and the constraints
        self.is_variable = np.arange(kinds.size) < self.size
        self.places = np.flatnonzero(~self.is_equality)  # of z's entries among those
        self.slack_constraints = self.places[self.size :] - self.size
        self.slack_signs = np.full(self.slack_constraints.size, -1.0)
        self.is_square = self.size == self.count and not self.slack_constraints.size

        kinds = kinds[self.places]
        below, above = np.flatnonzero(kinds & HAS_LOWER), np.flatnonzero(kinds & HAS_UPPER)
        owners = np.concatenate([below, above])
        self.bounds = BoundList(
            owners,
            np.repeat([1.0, -1.0], [below.size, above.size]),
            (kinds[owners] != HAS_LOWER | HAS_UPPER) * 1.0,
            np.concatenate([below, kinds.size + above]),
        )

"""The KKT matrix of the standard form, with the slacks eliminated:

    [ H + diagonal      Jᵀ    ]
    [      J         diagonal ]

Only the diagonal depends on the barrier, the active set and the regularization. So one analysis
serves every method, the restoration phase, and later solves of the same model.
"""

from typing import NamedTuple

import numpy as np

from regqn_backend.constrained.standard_form.hessians import Hessians
from regqn_backend.constrained.standard_form.model import Evaluation, Model
from regqn_backend.kernels.barrier import scaled_entries
from regqn_backend.linear.indefinite import IndefiniteSolver
from regqn_backend.linear.sparse import Pattern
from regqn_backend.linear.symmetric import Factors, LowRank, analyse
from regqn_backend.problem import Indices, Mask, Vector

HUGE = 1e40  # on the diagonal, it holds an unknown at 0


class TooLarge(Exception):
    """The factors would dwarf the model."""


class Analysis(NamedTuple):
    factors: Factors
    kept: Indices  # of the Hessian's and Jacobian's entries: those of no fixed variable
    curved: int  # how many of the kept ones are the Hessian's


class KktSystem:
    solver: IndefiniteSolver  # from the first `load` on

    def __init__(
        self,
        model: Model,
        hessians: Hessians,
        variable_units: Vector,
        constraint_scales: Vector,
        objective_scale: float,
    ) -> None:
        self._model, self._hessians = model, hessians
        self._scales = np.concatenate([variable_units, constraint_scales])
        self._objective_scale = objective_scale
        self._patterns: tuple[Pattern | None, Pattern | None] = None, None

    def close(self) -> None:
        if self._patterns[1] is not None:
            self.solver.close()

    def load(
        self,
        evaluation: Evaluation,
        multipliers: Vector | None = None,
        hessians: Hessians | None = None,
    ) -> None:
        """H is the Lagrangian's Hessian, at multipliers in the user's units. With none it is 0."""
        source, jacobian = hessians or self._hessians, evaluation.jacobian
        self.hessian = source.zero() if multipliers is None else source.at(evaluation, multipliers)
        upper, diagonal, low_rank = self.hessian
        self.is_exact = upper is not None  # and no model from curvature pairs
        patterns = upper.pattern if upper else None, jacobian.pattern
        if patterns != self._patterns and not self._prepare(*patterns):
            if upper is None:
                raise TooLarge
            # The Hessian's entries may be all that makes the factors so large.
            self._hessians.stop_measuring()
            source.stop_measuring()
            return self.load(evaluation, multipliers, hessians)
        entries = np.concatenate([upper.values, jacobian.values]) if upper else jacobian.values
        self._diagonal: Vector | None = None
        if type(diagonal) is np.ndarray:
            free = self._model.layout.free
            scales = self._scales[: free.size] * self._objective_scale**0.5
            self._diagonal = scaled_entries(diagonal, free, scales**2, self._scales.size)
            if low_rank is not None:
                low_rank = LowRank(low_rank.vectors.take(free, 1) * scales, low_rank.signs)
        entries = scaled_entries(entries, self._kept, self._entry_scales, self._kept.size)
        return self.solver.load(entries, low_rank)

    def factor(self, diagonal: Vector) -> None:
        self._model.evaluator.check_time()
        self.solver.factor(diagonal if self._diagonal is None else diagonal + self._diagonal)

    def has_right_inertia(self) -> bool:
        """Whether H plus its diagonal is positive definite along the constraints."""
        return self.solver.negatives() == self._model.layout.count

    def times(self, vector: Vector) -> Vector:
        """With [[H, Jᵀ], [J, 0]]."""
        image = self.solver.times(vector)
        return image if self._diagonal is None else image + self._diagonal * vector

    def _prepare(self, upper: Pattern | None, jacobian: Pattern) -> bool:
        layout = self._model.layout
        analysis = self._model.reuse.get(
            "measured factors" if upper else "factors",
            (upper, jacobian, layout.fixed.tobytes()),
            lambda: _analyse(upper, jacobian, layout.fixed),
        )
        if analysis is None:
            return False
        self.close()
        factors, self._kept, curved = analysis
        self._entry_scales = self._scales[factors.rows] * self._scales[factors.columns]
        self._entry_scales[:curved] *= self._objective_scale
        self.solver, self._patterns = IndefiniteSolver(factors, layout.size), (upper, jacobian)
        return True


def _analyse(upper: Pattern | None, jacobian: Pattern, fixed: Mask) -> Analysis | None:
    count, size = jacobian.shape
    rows, columns = jacobian.columns, jacobian.rows + size
    if upper is not None:
        rows, columns = np.append(upper.rows, rows), np.append(upper.columns, columns)
    curved, kept = rows.size - jacobian.rows.size, np.arange(rows.size)
    if fixed.any():
        stays = np.append(~fixed, np.ones(count, bool))
        kept, places = np.flatnonzero(stays[rows] & stays[columns]), stays.cumsum() - 1
        rows, columns = places[rows[kept]], places[columns[kept]]
        curved = int(kept.searchsorted(curved))
    factors = analyse(rows, columns, size - int(np.count_nonzero(fixed)) + count)
    return None if factors is None else Analysis(factors, kept, curved)

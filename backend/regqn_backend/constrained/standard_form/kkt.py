"""The KKT matrix of the standard form, with the slacks eliminated:

    [ H + diagonal      Jᵀ    ]
    [      J         diagonal ]

Only the diagonal depends on the barrier, the active set and the regularization. So one analysis
serves every method, the restoration phase, and later solves of the same model.
"""

from typing import NamedTuple

import numpy as np

from regqn_backend.constrained.standard_form.form import StandardForm
from regqn_backend.constrained.standard_form.model import Sample
from regqn_backend.curvature.hessian import Hessian
from regqn_backend.linear.indefinite import IndefiniteSolver
from regqn_backend.linear.sparse import Pattern
from regqn_backend.linear.symmetric import Factors, LowRank, analyse
from regqn_backend.problem import Indices, Mask, Vector

HUGE = np.float64(1e40)  # on the diagonal, it holds an unknown at 0


class TooLarge(Exception):
    """The factors would dwarf the model."""


class Analysis(NamedTuple):
    factors: Factors
    kept: Indices | None  # of the Hessian's and Jacobian's entries, if variables are fixed
    curved: int  # how many of the kept ones are the Hessian's


class KktSystem:
    solver: IndefiniteSolver  # from the first `load` on

    def __init__(self, form: StandardForm) -> None:
        self.form = form
        self._patterns: tuple[Pattern | None, Pattern | None] = None, None

    def close(self) -> None:
        if self._patterns[1] is not None:
            self.solver.close()

    def load(self, sample: Sample, hessian: Hessian | None) -> None:
        """`hessian` is in the user's units. None stands for 0."""
        form, jacobian = self.form, sample.jacobian
        self.hessian = hessian = hessian or form.hessians.zero()
        upper = hessian.upper
        patterns = upper.pattern if upper else None, jacobian.pattern
        if patterns != self._patterns:
            self._prepare(*patterns)
        entries = np.concatenate([upper.values, jacobian.values]) if upper else jacobian.values
        if self._kept is not None:
            entries = entries.take(self._kept)
        self._diagonal: Vector | None = None
        low_rank = hessian.low_rank
        if isinstance(hessian.diagonal, np.ndarray):
            scales = form.variable_scales * form.objective_scale**0.5
            self._diagonal = np.zeros(form.size + form.count)
            self._diagonal[: form.size] = hessian.diagonal.take(form.free) * scales**2
            if low_rank is not None:
                low_rank = LowRank(low_rank.vectors.take(form.free, 1) * scales, low_rank.signs)
        self.solver.load(entries * self._entry_scales, low_rank)

    def factor(self, diagonal: Vector) -> None:
        self.form.model.evaluator.check_time()
        self.solver.factor(diagonal if self._diagonal is None else diagonal + self._diagonal)

    def has_right_inertia(self) -> bool:
        """Whether H plus its diagonal is positive definite along the constraints."""
        return self.solver.negatives() == self.form.count

    def times(self, vector: Vector) -> Vector:
        """With [[H, Jᵀ], [J, 0]]."""
        image = self.solver.times(vector)
        return image if self._diagonal is None else image + self._diagonal * vector

    def _prepare(self, upper: Pattern | None, jacobian: Pattern) -> None:
        form, model = self.form, self.form.model
        analysis = model.reuse.get(
            "measured factors" if upper else "factors",
            (upper, jacobian, model.fixed.tobytes()),
            lambda: _analyse(upper, jacobian, model.fixed),
        )
        if analysis is None:
            raise TooLarge
        self.close()
        factors, self._kept, curved = analysis
        scales = np.concatenate([form.variable_scales, form.constraint_scales])
        self._entry_scales = scales.take(factors.rows) * scales.take(factors.columns)
        self._entry_scales[:curved] *= form.objective_scale
        self.solver, self._patterns = IndefiniteSolver(factors, form.size), (upper, jacobian)


def _analyse(upper: Pattern | None, jacobian: Pattern, fixed: Mask) -> Analysis | None:
    count, size = jacobian.shape
    rows, columns = jacobian.columns, jacobian.rows + size
    if upper is not None:
        rows, columns = np.append(upper.rows, rows), np.append(upper.columns, columns)
    curved, kept = rows.size - jacobian.rows.size, None
    if fixed.any():
        stays = np.append(~fixed, np.ones(count, bool))
        kept, places = np.flatnonzero(stays[rows] & stays[columns]), stays.cumsum() - 1
        rows, columns = places[rows[kept]], places[columns[kept]]
        curved = int(kept.searchsorted(curved))
    factors = analyse(rows, columns, size - int(np.count_nonzero(fixed)) + count)
    return None if factors is None else Analysis(factors, kept, curved)

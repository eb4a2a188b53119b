"""How many nonzeros each row and column of a Jacobian has, where its pattern is too dear to form.

Beside a long row and a long column, CasADi's search for a pattern takes quadratic time. So each
variable is made to depend on one of a few seeds, whose shares of the variables fall geometrically.
The number of seeds that reach a row then tells the logarithm of its count, to about a quarter:
this is the probabilistic counting of Flajolet and Martin (1985), with fixed draws.
"""

from functools import cache, cached_property

import casadi
import numpy as np

from regqn.casadi.colouring import entries_of
from regqn.casadi.structure import DIRECT_PATTERN
from regqn_backend.problem import Indices, Mask, Vector

_SEEDS, _SEEDS_PER_HALVING = 128, 7  # CasADi follows 64 seeds in one pass
_SHARES = 0.5 ** (np.arange(_SEEDS) / _SEEDS_PER_HALVING)
_SHARES /= _SHARES.sum()


class NonzeroCounts:
    """Of the Jacobian in x of a function (x, p) -> g. They are exact for a small one."""

    def __init__(self, function: casadi.Function) -> None:
        self._function = function
        self._rows, self._columns = function.nnz_out(0), function.nnz_in(0)
        self.are_exact = self._rows * self._columns <= DIRECT_PATTERN

    @cached_property
    def of_rows(self) -> Vector:
        if self.are_exact:
            return np.bincount(self._entries[0], minlength=self._rows).astype(float)
        seeds, p = casadi.MX.sym("seeds", _SEEDS), self._symbols(1)
        x = casadi.sparsity_cast(seeds[_draws(self._columns)], self._function.sparsity_in(0))
        probe = casadi.Function("probe", [seeds, p], [self._function(x, p)], {"ad_weight_sp": 0})
        return _estimates(probe.jac_sparsity(0, 0, True).T, self._columns)

    def of_columns(self, rows: Mask) -> Vector:
        """Within these rows."""
        if self.are_exact:
            owners, columns = self._entries
            return np.bincount(columns[rows[owners]], minlength=self._columns).astype(float)
        x, p, chosen = self._symbols(0), self._symbols(1), np.flatnonzero(rows).tolist()
        sums = casadi.DM(
            casadi.Sparsity.triplet(_SEEDS, self._rows, _draws(len(chosen)), chosen), 1
        )
        outputs = [casadi.mtimes(sums, self._function(x, p))]
        probe = casadi.Function("probe", [x, p], outputs, {"ad_weight_sp": 1})
        return _estimates(probe.jac_sparsity(0, 0, True), len(chosen))

    def entries_in(self, rows: Indices) -> tuple[Indices, Indices]:
        """The pattern of a few rows."""
        x, p = self._symbols(0), self._symbols(1)
        outputs = [self._function(x, p)[rows.tolist()]]
        chosen = casadi.Function("rows", [x, p], outputs, {"ad_weight_sp": 1})
        places, columns = entries_of(chosen.jac_sparsity(0, 0, True))
        return rows[places], columns

    @cached_property
    def _entries(self) -> tuple[Indices, Indices]:
        return entries_of(self._function.jac_sparsity(0, 0, True))

    def _symbols(self, index: int) -> casadi.MX:
        return casadi.MX.sym("input", self._function.sparsity_in(index))


def _draws(count: int) -> list[int]:
    return np.random.default_rng(0).choice(_SEEDS, count, p=_SHARES).tolist()


def _estimates(reached: casadi.Sparsity, most: int) -> Vector:
    """For each column of `reached`, the count that would on average reach as many seeds."""
    return np.minimum(_counts_by_seeds()[np.diff(reached.colind())], most)


@cache
def _counts_by_seeds() -> Vector:
    counts = np.append(0, np.geomspace(1, 1e8, 200))
    seeds = (1 - (1 - _SHARES) ** counts[:, None]).sum(axis=1)
    return np.interp(np.arange(_SEEDS + 1), seeds, counts)

"""The gradient of one scalar, from whose passes the Jacobian and the Hessian both come."""

from collections.abc import Callable
from functools import cached_property

import casadi
import numpy as np

from regqn.casadi.buffer import Buffers
from regqn.casadi.colouring import entries_of
from regqn.casadi.structure import DIRECT_PATTERN, row_counts, row_support, sampled_entries
from regqn_backend.problem import Indices

_ENTRIES_PER_VARIABLE = 200  # a larger pattern is not even formed
_QUADRATIC_IS_QUICK = 5000  # variables
_SUSPECTS = 64  # rows, which one pass examines
_FULL_SHARE = 0.25  # of the variables, in a row that counts as full


class Gradient:
    """A function (x, ..., p) -> (..., ∇scalar). All that it offers is built when first needed."""

    def __init__(self, build: Callable[[], casadi.Function]) -> None:
        self._build = build
        self._passes: dict[int, Buffers] = {}

    @cached_property
    def function(self) -> casadi.Function:
        return self._build()

    @property
    def _output(self) -> int:
        return int(self.function.n_out()) - 1

    def passes(self, count: int = 1) -> Buffers:
        """For `count` evaluations in one call."""
        if count not in self._passes:
            function = self.function if count == 1 else self.function.map(count)
            self._passes[count] = Buffers(function, count)
        return self._passes[count]

    @cached_property
    def cost(self) -> float:
        """The operations of one pass, or 0 if calls hide them.

        A vector operation costs about its length, for which the work space stands in.
        """
        function = self.function
        if function.find_functions():
            return 0.0
        scalar = function.is_a("SXFunction")
        return 1.0 + function.n_instructions() * (1 if scalar else 20) + 5 * function.sz_w()

    @cached_property
    def is_constant(self) -> bool:
        """Whether it is the same at every x."""
        size = self.function.nnz_in(0)
        if size * size <= DIRECT_PATTERN:
            return not self.function.jac_sparsity(self._output, 0).nnz()
        seed, rest = casadi.MX.sym("seed"), self._flattened.mx_in(1)
        gradient = self._flattened(casadi.repmat(seed, size), rest)
        return not casadi.Function("seeded", [seed, rest], [gradient]).jac_sparsity(0, 0).nnz()

    @cached_property
    def hessian_entries(self) -> tuple[Indices, Indices] | None:
        """None if they are too many."""
        function, size = self.function, self.function.nnz_in(0)
        if size * size > DIRECT_PATTERN:
            if self.is_constant:
                return np.empty(0, np.intp), np.empty(0, np.intp)
            if sampled_entries(self._flattened) > _ENTRIES_PER_VARIABLE * size:
                return None
            if size > _QUADRATIC_IS_QUICK and (hubs := _full_rows(self._flattened)).size:
                return _entries_beside(self._flattened, hubs)
        return entries_of(function.jac_sparsity(self._output, 0, True))

    @cached_property
    def _flattened(self) -> casadi.Function:
        """(x, all other inputs) -> gradient, as dense columns."""
        function = self.function
        shapes = [function.sparsity_in(index) for index in range(function.n_in())]
        ends = np.cumsum([0, *(shape.nnz() for shape in shapes[1:])]).tolist()
        x, rest = casadi.MX.sym("x", shapes[0].nnz()), casadi.MX.sym("rest", ends[-1])
        arguments = map(casadi.sparsity_cast, [x, *casadi.vertsplit(rest, ends)], shapes)
        gradient = function.call(list(arguments))[self._output]
        return casadi.Function("gradient", [x, rest], [casadi.vec(gradient.nz[:])])


def _full_rows(gradient: casadi.Function) -> Indices:
    """Beside these, CasADi's search for a pattern takes quadratic time, so they are set apart."""
    least, most = _FULL_SHARE * gradient.nnz_out(0), row_support(gradient).most
    suspects = np.argsort(-most, kind="stable")[:_SUSPECTS]
    suspects = suspects[most[suspects] > least]
    return suspects[row_counts(gradient, suspects) > least] if suspects.size else suspects


def _entries_beside(gradient: casadi.Function, hubs: Indices) -> tuple[Indices, Indices]:
    """Takes the hubs' rows as full, and searches the rest."""
    size, rest = gradient.nnz_in(0), gradient.mx_in(1)
    narrow, point = np.delete(np.arange(size), hubs), casadi.MX.zeros(size)
    point[narrow.tolist()] = part = casadi.MX.sym("part", narrow.size)
    inner = casadi.Function("inner", [part, rest], [gradient(point, rest)[narrow.tolist()]])
    rows, columns = entries_of(inner.jac_sparsity(0, 0))
    return (
        np.concatenate([narrow[rows], hubs.repeat(size)]),
        np.concatenate([narrow[columns], np.tile(np.arange(size), hubs.size)]),
    )

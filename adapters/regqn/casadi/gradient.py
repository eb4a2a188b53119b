"""The gradient of one scalar, from whose passes its Hessian comes."""

from collections.abc import Callable
from functools import cached_property

import casadi
import numpy as np

from regqn.casadi.buffer import Buffers
from regqn.casadi.colouring import entries_of
from regqn.casadi.counting import NonzeroCounts
from regqn.casadi.operations import size_of
from regqn.casadi.structure import DIRECT_PATTERN
from regqn_backend.problem import Indices

_ENTRIES_PER_VARIABLE = 200
_HUBS = 512  # rows, of which one pass examines 64


class Gradient:
    """A function (x, ..., p) -> (..., ∇scalar). All that it offers is built when first needed."""

    def __init__(self, build: Callable[[], casadi.Function]) -> None:
        self._build = build
        self._passes: dict[int, Buffers] = {}
        self._derivatives: dict[int, Buffers] = {}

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

    def derivatives(self, count: int) -> Buffers:
        """(x, directions, ..., p) -> the gradient's derivative along each of `count`."""
        if count not in self._derivatives:
            x, *rest = self.function.mx_in()
            gradient = casadi.vec(self.function.call([x, *rest])[self._output])
            directions = casadi.MX.sym("directions", x.numel(), count)
            images = casadi.densify(casadi.jtimes(gradient, x, directions))
            function = casadi.Function("nlp_hess_times", [x, directions, *rest], [images])
            self._derivatives[count] = Buffers(function)
        return self._derivatives[count]

    @cached_property
    def cost(self) -> float:
        """The operations of one pass, or 0 if it calls a function whose work is not known.

        A vector operation costs about its length, for which the work space stands in.
        """
        function = self.function
        if function.find_functions():
            size = size_of(function)
            return 0.0 if size.unknowns else 1.0 + 20 * size.instructions + size.operations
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
            counts = NonzeroCounts(self._flattened)
            if (widths := counts.of_rows).sum() > 2 * allowed_hessian_entries(size):
                return None
            # Beside long rows, CasADi's search takes quadratic time, so they are set apart.
            hubs = np.argsort(-widths, kind="stable")[:_HUBS]
            if (hubs := hubs[widths[hubs] > _ENTRIES_PER_VARIABLE]).size:
                parts = counts.entries_in(hubs), _entries_without(self._flattened, hubs)
                rows, columns = map(np.concatenate, zip(*parts, strict=True))
                return rows, columns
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


def allowed_hessian_entries(size: int) -> int:
    """In one triangle. A larger pattern is not even formed."""
    return max(DIRECT_PATTERN, _ENTRIES_PER_VARIABLE * size) // 2 + size


def _entries_without(gradient: casadi.Function, hubs: Indices) -> tuple[Indices, Indices]:
    """Those that are in no hub's row or column."""
    size, rest = gradient.nnz_in(0), gradient.mx_in(1)
    narrow, point = np.delete(np.arange(size), hubs), casadi.MX.zeros(size)
    point[narrow.tolist()] = part = casadi.MX.sym("part", narrow.size)
    inner = casadi.Function("inner", [part, rest], [gradient(point, rest)[narrow.tolist()]])
    rows, columns = entries_of(inner.jac_sparsity(0, 0))
    return narrow[rows], narrow[columns]

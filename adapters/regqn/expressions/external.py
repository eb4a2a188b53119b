"""Python functions called from inside a CasADi function."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import casadi
import numpy as np

from regqn.expressions.graph import External
from regqn.expressions.interrupts import interrupts_kept
from regqn.expressions.structure import Structure
from regqn_backend.problem import Indices, Objective, Problem, Vector


class ExternalCalls:
    """Owns the callbacks, which CasADi does not keep alive, and the exception that one raised.

    CasADi would print that exception and carry on. It is held back instead, and raised again as
    soon as CasADi returns.
    """

    def __init__(self) -> None:
        self._callbacks: list[casadi.Callback] = []
        self._failures: list[BaseException] = []

    def vector_function(self, structure: Structure, nodes: Indices) -> casadi.Function:
        """From the operands of all `nodes`, end to end, to their values."""
        edges, owners = structure.edges(nodes)
        functions = [structure.externals[node] for node in nodes.tolist()]
        varies = structure.has_derivative[structure.operands[edges]]
        self._callbacks.append(_Values(_Batch(functions, owners, varies, self._failures)))
        return self._callbacks[-1]

    def reraising(self, problem: Problem) -> Problem:
        """The same problem, with callables that let the functions' exceptions through."""
        if not self._callbacks:
            return problem
        objective = Objective(value_and_gradient=self.guarded(problem.objective.value_and_gradient))
        rows = problem.constraints
        if rows is not None:
            rows = replace(
                rows,
                values=self.guarded(rows.values),
                transpose_product=self.guarded(rows.transpose_product),
                jacobian=self.guarded(rows.jacobian),
            )
        return replace(problem, objective=objective, constraints=rows, second_order=None)

    def guarded(self, function: Any) -> Any:
        def call(*arguments: Vector) -> Any:
            with interrupts_kept():
                result = function(*arguments)
            if self._failures:
                raise self._failures.pop()
            return result

        return function and call


class _Batch:
    """The calls of one group. The first operand of each is its switch."""

    def __init__(
        self, functions: list[External], owners: Indices, varies: Any, failures: list[BaseException]
    ) -> None:
        self._functions, self._varies, self._failures = functions, varies, failures
        self._starts = np.searchsorted(owners, np.arange(len(functions) + 1)).tolist()
        self.pattern = casadi.Sparsity.triplet(
            len(functions), len(owners), owners[varies].tolist(), varies.nonzero()[0].tolist()
        )

    def values(self, operands: list[float]) -> casadi.DM:
        values = np.zeros(len(self._functions))
        for call, (function, edges) in enumerate(self._calls()):
            values[call] = self._attempt(function.value, *operands[edges])
        return casadi.DM(values)

    def jacobian(self, operands: list[float]) -> casadi.DM:
        entries = np.zeros(len(operands))
        for function, edges in self._calls():
            gradient = partial(function.gradient, varies=self._varies[edges][1:].tolist())
            entries[edges][1:] = self._attempt(gradient, *operands[edges])
        return casadi.DM(self.pattern, entries[self._varies].tolist())

    def _calls(self) -> Any:
        return zip(self._functions, map(slice, self._starts, self._starts[1:]), strict=True)

    def _attempt(self, call: Callable[[list[float]], Any], switch: float, *arguments: float) -> Any:
        if not switch:
            return 0.0
        try:
            if not self._failures and np.isfinite(arguments).all():
                return call(list(arguments))
        except BaseException as error:
            self._failures.append(error)
        return np.nan


class _Values(casadi.Callback):
    def __init__(self, batch: _Batch) -> None:
        super().__init__()
        self._batch, self._jacobian = batch, _Jacobian(batch)
        self.construct("external", {})

    def get_sparsity_in(self, index: int) -> casadi.Sparsity:
        return casadi.Sparsity.dense(self._batch.pattern.size2())

    def get_sparsity_out(self, index: int) -> casadi.Sparsity:
        return casadi.Sparsity.dense(self._batch.pattern.size1())

    def eval(self, arguments: list[casadi.DM]) -> list[casadi.DM]:
        return [self._batch.values(arguments[0].nonzeros())]

    def has_jac_sparsity(self, output: int, argument: int) -> bool:
        return True

    def get_jac_sparsity(self, output: int, argument: int, symmetric: bool) -> casadi.Sparsity:
        return self._batch.pattern

    def has_jacobian(self) -> bool:
        return True

    def get_jacobian(
        self, name: str, inputs: list[str], outputs: list[str], options: dict[str, Any]
    ) -> casadi.Function:
        rows, columns = self._batch.pattern.shape
        operands = casadi.MX.sym("operands", columns)
        values = casadi.MX.sym("values", casadi.Sparsity(rows, 1))
        return casadi.Function(
            name, [operands, values], [self._jacobian(operands)], inputs, outputs
        )


class _Jacobian(casadi.Callback):
    def __init__(self, batch: _Batch) -> None:
        super().__init__()
        self._batch = batch
        self.construct("external_jacobian", {})

    def get_sparsity_in(self, index: int) -> casadi.Sparsity:
        return casadi.Sparsity.dense(self._batch.pattern.size2())

    def get_sparsity_out(self, index: int) -> casadi.Sparsity:
        return self._batch.pattern

    def eval(self, arguments: list[casadi.DM]) -> list[casadi.DM]:
        return [self._batch.jacobian(arguments[0].nonzeros())]

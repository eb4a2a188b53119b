"""A model whose derivatives are functions that the user gave, or that a compiled library holds."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cache, cached_property
from typing import Any

import casadi
import numpy as np

from regqn.casadi.buffer import BufferedFunction
from regqn.casadi.colouring import coloured_pattern
from regqn.casadi.model import SymbolicModel
from regqn.casadi.structure import affine_rows, expressions_of
from regqn_backend.errors import InputError
from regqn_backend.problem import (
    Constraints,
    Objective,
    Problem,
    SecondOrder,
    SparseMatrix,
    Vector,
)
from regqn_backend.result import Solution

_POINT, _WEIGHTED = ["x", "p"], ["x", "p", "lam:f", "lam:g"]
_LAGRANGIAN = {"gamma": ["f", "g"]}
# A library gives a function only to those who know its outputs, and each solver writes its own.
_FIRST_DERIVATIVES = [
    ("nlp_grad_f", ["f", "grad:f:x"]),
    ("nlp_grad_f", ["grad:f:x"]),
    ("nlp_jac_f", ["f", "jac:f:x"]),
    ("nlp_jac_g", ["g", "jac:g:x"]),
    ("nlp_jac_g", ["jac:g:x"]),
    ("nlp_jac_fg", ["f", "grad:f:x", "g", "jac:g:x"]),
    ("nlp_gf_jg", ["f", "g", "grad:f:x", "jac:g:x"]),
    ("nlp_gf_jg", ["grad:f:x", "jac:g:x"]),
]
_HESSIANS = [
    ["triu:hess:gamma:x:x"],
    ["hess:gamma:x:x"],
    ["tril:hess:gamma:x:x"],
    ["transpose:triu:hess:gamma:x:x"],
    ["grad:gamma:x", "hess:gamma:x:x"],
]


class SuppliedModel:
    """Uses `nlp_grad_f`, `nlp_jac_g` and `nlp_hess_l` where given, and derives only the others."""

    def __init__(
        self,
        oracle: casadi.Function,
        functions: Mapping[str, casadi.Function],
        function_options: Mapping[str, Any],
    ) -> None:
        functions = {name: _fitted(oracle, name, each) for name, each in functions.items()}
        self._oracle = oracle
        self._gradient = functions.get("nlp_grad_f")
        self._jacobian = functions.get("nlp_jac_g") if oracle.numel_out(1) else None
        self._hessian = functions.get("nlp_hess_l")
        x, p, f, g = expressions_of(oracle)
        if self._gradient is not None:
            self._gradient, f = _with_dense_outputs(self._gradient), type(f)(0)
        if self._jacobian is not None:
            self._values = _with_dense_outputs(_values_function(oracle))
            self._jacobian = _outputs_of(self._jacobian, lambda _, jacobian: [jacobian.T])
            g = affine_rows(g, x, p)  # enough to find the rows that are bounds
        if self._hessian is not None:
            self._hessian = _whole_hessian(self._hessian)
            sparsity = self._hessian.sparsity_out(0)
            self._pattern = cache(lambda most_colours: coloured_pattern(sparsity, most_colours))
        remainder = casadi.Function("nlp", [x, p], [f, g], _POINT, ["f", "g"])
        self._remainder = SymbolicModel(remainder, function_options)

    def problem(self, *, parameters: Vector, **data: Any) -> Problem:
        """Takes the arguments of `SymbolicModel.problem`."""
        problem = self._remainder.problem(parameters=parameters, **data)
        objective, rows = problem.objective, problem.constraints
        if self._gradient is not None:
            objective = _objective(BufferedFunction(self._gradient, parameters))
        if self._jacobian is not None and rows is not None:
            rows = self._rows(rows, self._jacobian, parameters)
        second_order = None
        if self._hessian is not None:
            hessian = _sparse_matrices(self._hessian, parameters)
            second_order = SecondOrder(pattern=self._pattern, matrix=hessian)
        return replace(problem, objective=objective, constraints=rows, second_order=second_order)

    def parameter_multipliers(self, solution: Solution, parameters: Vector) -> Vector:
        """CasADi's lam_p, or NaN for a model that has no derivative in its parameters."""
        if self._parameter_gradient is None:
            return np.full(parameters.size, np.nan)
        evaluate = BufferedFunction(self._parameter_gradient, parameters)
        return -evaluate(solution.x, np.ones(1), solution.constraint_multipliers)[0]

    def _rows(
        self, rows: Constraints, transpose: casadi.Function, parameters: Vector
    ) -> Constraints:
        values = BufferedFunction(self._values, parameters)
        jacobian = _sparse_matrices(transpose, parameters)
        return replace(
            rows,
            values=lambda x: values(x)[0],
            transpose_product=lambda x, weights: jacobian(x).T @ weights,
            jacobian=jacobian,
        )

    @cached_property
    def _parameter_gradient(self) -> casadi.Function | None:
        outputs = ["f", "g", "grad:gamma:x", "grad:gamma:p"]
        try:
            function = self._oracle.factory("nlp_grad", _WEIGHTED, outputs, _LAGRANGIAN)
        except RuntimeError:
            return None
        shape = self._oracle.sparsity_in(1)
        return _outputs_of(function, lambda *results: [casadi.project(results[-1], shape)])


def compiled_functions(oracle: casadi.Function) -> dict[str, casadi.Function]:
    """The derivatives in the library that `oracle` comes from, in the forms that Ipopt takes."""
    if not _is_compiled(oracle):
        return {}
    x, p = oracle.mx_in()
    found = dict(zip("fg", oracle(x, p), strict=True))
    for name, outputs in _FIRST_DERIVATIVES:
        if function := _from_library(oracle, name, _POINT, outputs):
            found |= zip(outputs, function.call([x, p]), strict=True)
    functions = {}
    if (gradient := found.get("grad:f:x", found.get("jac:f:x"))) is not None:
        functions["nlp_grad_f"] = casadi.Function("nlp_grad_f", [x, p], [found["f"], gradient])
    if (jacobian := found.get("jac:g:x")) is not None:
        functions["nlp_jac_g"] = casadi.Function("nlp_jac_g", [x, p], [found["g"], jacobian])
    for outputs in _HESSIANS:
        if function := _from_library(oracle, "nlp_hess_l", _WEIGHTED, outputs):
            functions["nlp_hess_l"] = function.slice("nlp_hess_l", range(4), [len(outputs) - 1])
    return functions


def _is_compiled(function: casadi.Function) -> bool:
    return "External" in function.class_name()


def _from_library(
    oracle: casadi.Function, name: str, inputs: list[str], outputs: list[str]
) -> casadi.Function | None:
    with suppress(RuntimeError):
        function = oracle.factory(name, inputs, outputs, _LAGRANGIAN)
        if _is_compiled(function):  # CasADi makes up what the library lacks, if it can
            return function
    return None


def _values_function(oracle: casadi.Function) -> casadi.Function:
    """(x, p) -> g, without the work for f where that can be had."""
    with suppress(RuntimeError):
        return oracle.factory("nlp_g", _POINT, ["g"])
    return oracle.slice("nlp_g", [0, 1], [1])


def _fitted(oracle: casadi.Function, name: str, function: casadi.Function) -> casadi.Function:
    """`function` with full inputs. It may declare empty those that it does not use."""
    size, parameters, rows = oracle.numel_in(0), oracle.numel_in(1), oracle.numel_out(1)
    option, sizes, shapes = {
        "nlp_grad_f": ("grad_f", [size, parameters], [(1, 1), (size, 1)]),
        "nlp_jac_g": ("jac_g", [size, parameters], [(rows, 1), (rows, size)]),
        "nlp_hess_l": ("hess_lag", [size, parameters, 1, rows], [(size, size)]),
    }[name]
    takes = [function.numel_in(index) for index in range(function.n_in())]
    gives = [function.size_out(index) for index in range(function.n_out())]
    fits = len(takes) == len(sizes) and list(map(_unoriented, gives)) == list(
        map(_unoriented, shapes)
    )
    fits = fits and all(taken in (0, needed) for taken, needed in zip(takes, sizes, strict=True))
    if not fits or (name == "nlp_jac_g" and rows and gives[1] != shapes[1]):
        raise InputError(
            f"The function {option} must take inputs of sizes {sizes} and give outputs of"
            f" shapes {shapes}, but it takes {takes} and gives {gives}."
        )
    if takes == sizes:
        return function
    inputs = [casadi.MX.sym("input", needed) for needed in sizes]
    arguments = [
        each.reshape(function.size_in(index)) if takes[index] else casadi.MX()
        for index, each in enumerate(inputs)
    ]
    return casadi.Function(name, inputs, function.call(arguments))


def _unoriented(shape: tuple[int, int]) -> list[int]:
    return sorted(shape) if all(shape) else []


def _outputs_of(function: casadi.Function, outputs: Callable[..., Any]) -> casadi.Function:
    """A function of the results of `function`, with dense inputs and the parameters last."""
    inputs = [casadi.MX.sym("input", *function.size_in(index)) for index in range(function.n_in())]
    x, p, *rest = inputs
    return casadi.Function(function.name(), [x, *rest, p], outputs(*function.call(inputs)))


def _with_dense_outputs(function: casadi.Function) -> casadi.Function:
    return _outputs_of(function, lambda *results: list(map(casadi.densify, results)))


def _whole_hessian(function: casadi.Function) -> casadi.Function:
    """Ipopt takes the upper triangle, and other solvers the lower one or both."""
    shape = function.sparsity_out(0)
    if shape.is_tril():
        return _outputs_of(function, lambda lower: [casadi.tril2symm(lower)])
    return _outputs_of(function, lambda matrix: [casadi.triu2symm(casadi.triu(matrix))])


def _objective(evaluate: BufferedFunction) -> Objective:
    def value_and_gradient(x: Vector) -> tuple[float, Vector]:
        value, gradient = evaluate(x)
        return value.item(), gradient

    return Objective(value_and_gradient=value_and_gradient)


def _sparse_matrices(transpose: casadi.Function, parameters: Vector) -> Callable[..., SparseMatrix]:
    """CasADi stores a matrix by columns, which are the rows of its transpose."""
    from scipy.sparse import csr_array  # here, as other models do not wait for its import

    evaluate, sparsity = BufferedFunction(transpose, parameters), transpose.sparsity_out(0)
    columns, starts = np.array(sparsity.row(), np.intp), np.array(sparsity.colind(), np.intp)

    def matrix(*arguments: Any) -> SparseMatrix:
        entries = evaluate(*arguments)[0], columns, starts
        return csr_array(entries, shape=sparsity.shape[::-1], copy=True)

    return matrix

"""A model whose derivatives are functions that the user gave, or that a compiled library holds."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cache, cached_property, partial
from typing import Any

import casadi
import numpy as np

from regqn.casadi.buffer import BufferedFunction, Buffers
from regqn.casadi.colouring import coloured_pattern, entries_of
from regqn.casadi.model import SymbolicModel
from regqn.casadi.structure import affine_rows, expressions_of
from regqn_backend.errors import InputError
from regqn_backend.linear.sparse import Pattern, Sparse
from regqn_backend.problem import (
    Constraints,
    HessianPattern,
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
        self._objective: Buffers | None = None
        self._rows: _Rows | None = None
        self._hessian: _Hessian | None = None
        self._derived: SecondOrder | None = None
        x, p, f, g = expressions_of(oracle)
        if "nlp_grad_f" in functions:
            self._objective = Buffers(_value_and_gradient(oracle, functions["nlp_grad_f"]))
            f = type(f)(0)
        if "nlp_jac_g" in functions and g.numel():
            self._rows = _Rows(_values_function(oracle, "g"), functions["nlp_jac_g"])
            g = affine_rows(g, x, p)  # enough to find the rows that are bounds
        if "nlp_hess_l" in functions:
            self._hessian = _Hessian(functions["nlp_hess_l"])
        remainder = casadi.Function("nlp", [x, p], [f, g], _POINT, ["f", "g"])
        self._remainder = SymbolicModel(remainder, function_options)

    def problem(self, *, parameters: Vector, **data: Any) -> Problem:
        """Takes the arguments of `SymbolicModel.problem`."""
        problem = replace(self._remainder.problem(parameters=parameters, **data), unused=None)
        objective, rows = problem.objective, problem.constraints
        if self._objective is not None:
            objective = _objective(self._objective.bind(parameters))
        if self._rows is not None and rows is not None:
            rows = self._rows.replacing(rows, parameters)
        if self._hessian is not None:
            second_order = self._hessian.second_order(parameters)
        else:
            second_order = SecondOrder(partial(self._pattern, data | {"parameters": parameters}))
        return replace(
            problem,
            objective=objective,
            constraints=rows,
            second_order=second_order,
            is_symbolic=problem.is_symbolic and not (self._objective or self._rows),
        )

    def parameter_multipliers(self, solution: Solution, parameters: Vector) -> Vector:
        """CasADi's lam_p, or NaN for a model that has no derivative in its parameters."""
        if self._parameter_gradient is None:
            return np.full(parameters.size, np.nan)
        evaluate = self._parameter_gradient.bind(parameters)
        return -evaluate(solution.x, 1.0, solution.constraint_multipliers)[0]

    def _pattern(self, data: dict[str, Any], most_colours: int) -> HessianPattern | None:
        """That of the whole model's Hessian, along which the given derivatives are differenced."""
        try:
            if self._derived is None:
                told = SymbolicModel(self._oracle).problem(**data).second_order
                self._derived = SecondOrder(told.pattern if told else None)
            return self._derived.pattern(most_colours) if self._derived.pattern else None
        except RuntimeError:  # it has no derivatives of its own
            self._derived = SecondOrder()
            return None

    @cached_property
    def _parameter_gradient(self) -> Buffers | None:
        outputs = ["f", "g", "grad:gamma:x", "grad:gamma:p"]
        try:
            function = self._oracle.factory("nlp_grad", _WEIGHTED, outputs, _LAGRANGIAN)
        except RuntimeError:
            return None
        shape = self._oracle.sparsity_in(1)
        return Buffers(_outputs_of(function, lambda *results: [casadi.project(results[-1], shape)]))


class _Rows:
    def __init__(self, values: casadi.Function, jacobian: casadi.Function) -> None:
        self._values = Buffers(_with_dense_outputs(values))
        # CasADi stores a matrix by columns, and the backend by rows.
        transpose = _outputs_of(jacobian, lambda _, matrix: [matrix.T])
        self._nonzeros = Buffers(transpose)
        columns, rows = entries_of(transpose.sparsity_out(0))
        self._pattern = Pattern(rows, columns, jacobian.size_out(1))

    def replacing(self, rows: Constraints, parameters: Vector) -> Constraints:
        values, nonzeros = self._values.bind(parameters), self._nonzeros.bind(parameters)

        def jacobian(x: Vector) -> Sparse:
            return Sparse(self._pattern, nonzeros(x)[0].copy())

        return replace(
            rows,
            values=lambda x: values(x)[0],
            transpose_product=lambda x, weights: jacobian(x).transpose_times(weights),
            jacobian=jacobian,
            why_no_jacobian="",
        )


class _Hessian:
    def __init__(self, function: casadi.Function) -> None:
        """Ipopt takes the upper triangle, and other solvers the lower one or both."""
        if function.sparsity_out(0).is_tril():
            whole = _outputs_of(function, lambda lower: [casadi.tril2symm(lower)])
        else:
            whole = _outputs_of(function, lambda matrix: [casadi.triu2symm(casadi.triu(matrix))])
        sparsity = whole.sparsity_out(0)
        self._nonzeros = Buffers(whole)
        self._entries = entries_of(sparsity)
        self._pattern = cache(partial(coloured_pattern, sparsity))

    def second_order(self, parameters: Vector) -> SecondOrder:
        from scipy.sparse import coo_array  # here, as other models do not wait for its import

        nonzeros = self._nonzeros.bind(parameters)

        def matrix(x: Vector, weight: float, multipliers: Vector) -> SparseMatrix:
            values = nonzeros(x, weight, multipliers)[0].copy()
            return coo_array((values, self._entries), shape=(x.size, x.size))

        return SecondOrder(self._pattern, matrix=matrix)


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


def _values_function(oracle: casadi.Function, output: str) -> casadi.Function:
    """(x, p) -> f or g, without the work for the other where that can be had."""
    with suppress(RuntimeError):
        return oracle.factory(f"nlp_{output}", _POINT, [output])
    return oracle.slice(f"nlp_{output}", [0, 1], ["fg".index(output)])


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


def _value_and_gradient(oracle: casadi.Function, gradient: casadi.Function) -> casadi.Function:
    """As in Ipopt, the value is the model's, whatever `gradient` gives as its first output."""
    inputs = [casadi.MX.sym("input", *oracle.size_in(index)) for index in range(2)]
    value = _values_function(oracle, "f")(*inputs)
    outputs = casadi.sum1(casadi.vertcat(value, 0)), gradient(*inputs)[1]  # f may be empty
    return casadi.Function("nlp_grad_f", inputs, list(map(casadi.densify, outputs)))


def _objective(evaluate: BufferedFunction) -> Objective:
    def value_and_gradient(x: Vector) -> tuple[float, Vector]:
        value, gradient = evaluate(x)
        return value.item(), gradient

    return Objective(value_and_gradient=value_and_gradient)

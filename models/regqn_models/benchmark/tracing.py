"""A CUTEst problem in S2MPJ's Python form, traced into CasADi expressions.

S2MPJ writes f and each constraint as a group: a scalar function of a linear part plus weighted
nonlinear elements. Running the element functions on symbols gives the expression.
"""

import importlib.util
import sys
import types
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import casadi
import numpy as np

from regqn_backend.errors import InputError
from regqn_backend.problem import Vector
from regqn_models.problem import CasadiProblem

_NO_BOUND = 1e19  # S2MPJ writes a missing bound as inf or as 1e20
_FIELDS = {"x0": "x0", "lbx": "xlower", "ubx": "xupper", "lbg": "clower", "ubg": "cupper"}
_SAME_NAME = ("sin", "cos", "tan", "exp", "log", "log10", "sqrt", "sinh", "cosh", "tanh", "sign")
_RENAMED = {"arctan": "atan", "arcsin": "asin", "arccos": "acos", "absolute": "fabs"}


def trace(source: Path, parameters: tuple[float, ...]) -> CasadiProblem:
    """The problem that the library's file `source` defines, with its SIF parameters."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the library's own deprecation notices
        problem = _symbolic_class(source)(*parameters)
        if problem.n == 0:
            raise InputError(f"{source.stem} has no variables with the parameters {parameters}.")
        problem.getglobs()
        x = casadi.SX.sym("x", problem.n)
        groups = _Groups(problem, x)
        try:
            f, g = casadi.sum1(groups.column("objgrps")), groups.column("congrps")
        except RuntimeError as error:
            if "truth value" not in str(error):
                raise
            raise InputError(f"{source.stem} branches on a variable's value.") from None
    if hasattr(problem, "H"):
        f += casadi.bilin(_sparse(problem.H), x, x) / 2
    arguments = {key: _vector(getattr(problem, field, ())) for key, field in _FIELDS.items()}
    return CasadiProblem({"x": x, "f": casadi.densify(f), "g": casadi.densify(g)}, arguments)


class _Groups:
    """Builds the groups of one problem as expressions in x."""

    def __init__(self, problem: Any, x: casadi.SX) -> None:
        self._problem = problem
        self._x = np.fromiter(casadi.vertsplit(x), dtype=object).reshape(-1, 1)
        self._linear = problem.A.tocsr() if hasattr(problem, "A") else None

    def column(self, field: str) -> casadi.SX:
        indices = getattr(self._problem, field, ())
        return casadi.vertcat(casadi.SX(0, 1), *(self._group(int(index)) for index in indices))

    def _group(self, index: int) -> Any:
        value = self._linear_part(index) + self._elements(index)
        kind = self._entry("grftype", index)
        if kind not in (None, "TRIVIAL"):
            value = self._call(kind, value, index)
        scale = _scalar(self._entry("gscale", index))
        return value / float(scale) if scale and abs(scale) > 1e-15 else value

    def _linear_part(self, index: int) -> Any:
        value = -float(_scalar(self._entry("gconst", index)) or 0.0)
        if self._linear is not None and index < self._linear.shape[0]:
            row = slice(*self._linear.indptr[index : index + 2])
            for column, slope in zip(
                self._linear.indices[row], self._linear.data[row], strict=True
            ):
                value = value + float(slope) * self._x[column, 0]
        return value

    def _elements(self, index: int) -> Any:
        elements, weights = self._entry("grelt", index), self._entry("grelw", index)
        value: Any = 0.0
        for position, element in enumerate(() if elements is None else elements):
            variables = self._x[np.array(list(self._problem.elvar[element]), dtype=int)]
            term = self._call(self._problem.elftype[element], variables, element)
            value = value + (term if weights is None else float(weights[position]) * term)
        return value

    def _call(self, function: str, argument: Any, index: int) -> Any:
        outputs = 1  # the value, with no derivatives
        return _scalar(getattr(self._problem, function)(self._problem, outputs, argument, index))

    def _entry(self, field: str, index: int) -> Any:
        """S2MPJ leaves out the fields, and the trailing entries, that a problem does not use."""
        values = getattr(self._problem, field, ())
        return values[index] if index < len(values) else None


def _symbolic_class(source: Path) -> Any:
    """The problem's class, with element and group functions that accept symbols."""
    _import_support(source.parent.parent / "s2mpjlib.py")
    setup, mark, functions = source.read_text(encoding="utf-8").partition("@staticmethod")
    functions = functions.replace("import numpy as np", "np = _numpy")
    functions = functions.replace("to_scalar(", "_scalar(")
    scope: dict[str, Any] = {"_numpy": _symbolic_numpy(), "_scalar": _scalar}
    exec(compile(setup + mark + functions, source, "exec"), scope)
    return scope[source.stem]


def _import_support(path: Path) -> None:
    """Every problem imports this module by its bare name."""
    if path.stem not in sys.modules:
        spec = importlib.util.spec_from_file_location(path.stem, path)
        assert spec is not None and spec.loader is not None
        module = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(module)
        sys.modules[path.stem] = module


def _symbolic_numpy() -> types.SimpleNamespace:
    def either(numeric: Any, symbolic: Any) -> Callable[[Any], Any]:
        def function(value: Any) -> Any:
            entry = _scalar(value)
            return symbolic(entry) if isinstance(entry, casadi.SX) else numeric(value)

        return function

    space = types.SimpleNamespace(**vars(np))
    space.zeros = lambda shape: np.full(shape, 0.0, dtype=object)
    for name in (*_SAME_NAME, *_RENAMED):
        setattr(space, name, either(getattr(np, name), getattr(casadi, _RENAMED.get(name, name))))
    return space


def _scalar(value: Any) -> Any:
    return value.item() if isinstance(value, np.ndarray) else value


def _sparse(matrix: Any) -> casadi.DM:
    matrix = matrix.tocsc()
    matrix.sum_duplicates()
    pattern = casadi.Sparsity(*matrix.shape, matrix.indptr.tolist(), matrix.indices.tolist())
    return casadi.DM(pattern, matrix.data)


def _vector(entries: Any) -> Vector:
    values = np.array(entries, dtype=float).ravel()
    return np.where(np.abs(values) >= _NO_BOUND, np.copysign(np.inf, values), values)

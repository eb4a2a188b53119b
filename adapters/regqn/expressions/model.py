"""An objective and constraint rows, given as graph nodes, as a problem for the backend."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import casadi
import numpy as np

from regqn.casadi.model import SymbolicModel
from regqn.expressions.branches import protect_branches
from regqn.expressions.external import ExternalCalls
from regqn.expressions.folding import Folding
from regqn.expressions.graph import Graph, Node
from regqn.expressions.interrupts import interrupts_kept
from regqn.expressions.recent import RecentModels
from regqn.expressions.scalar import scalar_expressions
from regqn.expressions.structure import Structure
from regqn.expressions.vector import VectorBuilder
from regqn_backend.errors import InputError
from regqn_backend.problem import Names, Problem, Scaling, Vector
from regqn_backend.result import Result, Solution
from regqn_backend.status import Status

# A vector operation costs about as much to build, and to evaluate, as this many scalar ones.
VECTOR_WIDTH = 50

_BLAMED_PARAMETERS = 5
_FINAL = (Status.SOLVED, Status.ACCEPTABLE, Status.TIME_LIMIT, Status.STOPPED)
_CAUSED_BY_FAILURES = (Status.NOT_FINITE, Status.STALLED, Status.INFEASIBLE)


@dataclass(frozen=True)
class Data:
    """What may change between two solves of one model."""

    start: Vector
    lower: Vector
    upper: Vector
    constraint_lower: Vector
    constraint_upper: Vector
    duals: Vector | None = None  # a first guess, signed as in `Answer`
    parameters: Vector = field(default_factory=lambda: np.empty(0))
    scaling: Scaling | None = None


@dataclass(frozen=True)
class Answer:
    """A solution in AMPL's and Pyomo's signs: ∇f = Jᵀ duals + reduced_costs for either sense."""

    x: Vector
    objective: float
    duals: Vector
    reduced_costs: Vector
    sign: float  # -1 for a maximization

    def variable_suffixes(self) -> dict[str, Vector]:
        """The reduced costs, whole and split between the bounds as Ipopt reports them."""
        at_lower = self.sign * self.reduced_costs > 0
        return {
            "rc": self.reduced_costs,
            "ipopt_zL_out": np.where(at_lower, self.reduced_costs, 0.0),
            "ipopt_zU_out": np.where(at_lower, 0.0, self.reduced_costs),
        }


@dataclass(frozen=True)
class _Compiled:
    model: SymbolicModel
    calls: ExternalCalls


class AlgebraicModel:
    """Compiled at the first solve and reused by later ones, one at a time.

    To share through `recent`, the graph must have a leaf for every variable and parameter.
    """

    def __init__(
        self,
        graph: Graph,
        objective: Node | None,
        rows: Sequence[Node],
        *,
        maximize: bool,
        names: Names,
        parameter_name: Callable[[int], str] = "p[{}]".format,
        recent: RecentModels | None = None,
    ) -> None:
        if objective is None:
            objective = graph.constant(0.0)
        if maximize:
            objective = graph.apply(casadi.OP_NEG, (objective,))
        self._graph, self._roots = graph, [objective, *rows]
        self._names, self._parameter_name = names, parameter_name
        self._sign = -1.0 if maximize else 1.0
        self._recent = recent
        self._compiled: _Compiled | None = None
        self._folded: tuple[Vector, _Compiled] | None = None  # with the parameters that it holds
        self._needed_folding = False

    @interrupts_kept()
    def problem(self, data: Data) -> Problem:
        """The model as it is written."""
        if self._compiled is None:
            build, recent = partial(self._compile, self._graph, data), self._recent
            self._compiled = recent.get(self._graph, self._roots, build) if recent else build()
        return self._bind(self._compiled, data)

    def solve(self, problem: Problem, data: Data, run: Callable[[Problem], Result]) -> Result:
        """Runs `problem`, which was made from `data`, and looks for the cause of a failure.

        Raises InputError if the parameters leave an expression undefined at every point. They are
        examined only if this run fails or the last one needed it, so that most solves pay nothing.
        """
        externals = self._graph.externals.values()
        for external in externals:
            external.failure = ""
        if self._needed_folding:
            result = run(self._fold(problem, data) or problem)
        else:
            result = run(problem)
            if result.status not in _FINAL and (folded := self._fold(problem, data)):
                result = run(folded)
        if result.status in _CAUSED_BY_FAILURES:
            failure = next((each.failure for each in externals if each.failure), "")
            return replace(result, message=f"{result.message} {failure}".rstrip())
        return result

    @interrupts_kept()
    def _fold(self, problem: Problem, data: Data) -> Problem | None:
        """The problem without the terms that 0 switches off, if they may have spoilt its start."""
        self._needed_folding = False
        if not np.isfinite(data.start).all():
            return None
        values, derivatives = _evaluate_start(problem)
        if np.isfinite(values).all() and np.isfinite(derivatives).all():
            return None
        if self._folded is None or not np.array_equal(self._folded[0], data.parameters):
            folding = Folding(self._graph, data.parameters)
            for index in np.flatnonzero(~np.isfinite(values)).tolist():
                if folding.is_undefined(self._roots[index]):
                    raise self._undefined(index, folding, data.parameters)
            if not folding.drops_terms:
                return None  # the start is at fault, and the backend moves it or says so
            self._folded = data.parameters, self._compile(folding.folded_graph(), data)
        self._needed_folding = True
        return self._bind(self._folded[1], data)

    def answer(self, solution: Solution) -> Answer:
        # Adding 0 turns the -0 of an inactive multiplier into 0.
        return Answer(
            solution.x,
            self._sign * solution.objective + 0.0,
            -self._sign * solution.constraint_multipliers + 0.0,
            -self._sign * solution.bound_multipliers + 0.0,
            self._sign,
        )

    def _compile(self, graph: Graph, data: Data) -> _Compiled:
        roots = protect_branches(graph, self._roots)
        structure, outputs = Structure(graph, roots), (roots[:1], roots[1:])
        vectorize = bool(graph.externals) or structure.width >= VECTOR_WIDTH
        kind = casadi.MX if vectorize else casadi.SX
        x, p = kind.sym("x", len(data.start)), kind.sym("p", len(data.parameters))
        calls = ExternalCalls()
        if vectorize:
            builder = VectorBuilder(structure, x, p, calls)
            f, g = map(builder.expression, outputs)
        else:
            f, g = scalar_expressions(graph, structure.used, outputs, x, p)
        return _Compiled(SymbolicModel(casadi.Function("model", [x, p], [f, g])), calls)

    def _bind(self, compiled: _Compiled, data: Data) -> Problem:
        problem = compiled.model.problem(
            start=data.start,
            parameters=data.parameters,
            lower=data.lower,
            upper=data.upper,
            constraint_lower=data.constraint_lower,
            constraint_upper=data.constraint_upper,
            multipliers=None if data.duals is None else -self._sign * data.duals,
            names=self._names,
            negated=self._sign < 0,
        )
        if data.scaling is not None:
            problem = replace(problem, scaling=data.scaling)
        return compiled.calls.reraising(problem)

    def _undefined(self, index: int, folding: Folding, parameters: Vector) -> InputError:
        owner = f"Objective '{self._names.objective}'"
        if index:
            owner = f"Constraint '{self._names.constraint(index - 1)}'"
        blamed = folding.blamed_parameters(self._roots[index])[:_BLAMED_PARAMETERS]
        values = ", ".join(
            f"{self._parameter_name(each)} = {parameters[each]:g}" for each in blamed
        )
        return InputError(
            f"{owner} is undefined or infinite at every point, because of"
            f" {values or 'a constant in it'}. Change the value, or rewrite the expression."
        )


def _evaluate_start(problem: Problem) -> tuple[Vector, Vector]:
    """The objective and the rows at the start, then the gradients of it and of their sum."""
    assert problem.objective.value_and_gradient is not None
    start = np.clip(problem.start, problem.lower, problem.upper)
    value, gradient = problem.objective.value_and_gradient(start)
    rows = problem.constraints
    if rows is None:
        return np.array([value]), gradient
    assert rows.transpose_product is not None
    product = rows.transpose_product(start, np.ones(len(rows.lower)))
    return np.append(value, rows.values(start)), np.append(gradient, product)

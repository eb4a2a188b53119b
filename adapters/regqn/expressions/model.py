"""An objective and constraint rows, given as graph nodes, as a problem for the backend."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TypeAlias

import casadi
import numpy as np

from regqn.casadi.buffer import Buffers
from regqn.casadi.model import SymbolicModel
from regqn.expressions.complementarity import Condition, Pairs
from regqn.expressions.data import Answer, Data
from regqn.expressions.definitions import Definitions
from regqn.expressions.external import ExternalCalls
from regqn.expressions.folding import Folding
from regqn.expressions.formulation import Formulation
from regqn.expressions.graph import Graph, Node
from regqn.expressions.grey_boxes import ExactHessian, GreyBox, GreyBoxes
from regqn.expressions.interrupts import interrupts_kept
from regqn.expressions.origins import Origins
from regqn.expressions.penalty import PenaltyMethod
from regqn.expressions.recent import RecentModels
from regqn.expressions.runs import Runs
from regqn.expressions.structure import Structure
from regqn_backend.errors import InputError
from regqn_backend.problem import Indices, Mask, Names, Problem, Vector
from regqn_backend.result import Result, Solution
from regqn_backend.status import Status

# A vector operation costs about as much to build, and to evaluate, as this many scalar ones.
VECTOR_WIDTH = 50

_BLAMED_PARAMETERS = 5
_FINAL = (Status.SOLVED, Status.ACCEPTABLE, Status.TIME_LIMIT, Status.STOPPED)
_CAUSED_BY_FAILURES = (Status.NOT_FINITE, Status.STALLED, Status.INFEASIBLE)


_Expressions: TypeAlias = Callable[[Vector], Callable[[Vector], Vector]]  # of p, then of x


class _Reversed(Solution):
    """Of a run whose obj_scaling_factor was negative."""


@dataclass(frozen=True)
class _Compiled:
    formulation: Formulation
    model: SymbolicModel
    calls: ExternalCalls
    hessian: ExactHessian
    expressions: _Expressions | None  # those that variables of our own stand for


class AlgebraicModel:
    """Compiled at the first solve and reused by later ones, one at a time.

    The graph has one leaf for each variable and parameter. The rows of `boxes` come last of all.
    `expression_name` gives that of the expression which a node is part of, or nothing.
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
        expression_name: Callable[[Node], str] = lambda node: "",
        conditions: Sequence[Condition] = (),
        boxes: Sequence[GreyBox] = (),
        recent: RecentModels | None = None,
    ) -> None:
        if objective is None:
            objective = graph.constant(0.0)
        if maximize:
            objective = graph.apply(casadi.OP_NEG, (objective,))
        self._graph, self._roots, self._row_count = graph, [objective, *rows], len(rows)
        self._pairs = pairs = Pairs(graph, conditions, len(rows)) if conditions else None
        if pairs is not None:
            self._roots = [graph.sum([objective, pairs.penalty]), *rows, *pairs.rows]
        self._boxes = GreyBoxes(boxes) if boxes else None
        self._names, self._parameter_name = names, parameter_name
        self._expression_name = expression_name
        self._sign = -1.0 if maximize else 1.0
        self._recent = None if conditions else recent  # the graph does not show their slacks
        self._compiled: _Compiled | None = None
        self._folded: tuple[Vector, _Compiled] | None = None  # with the parameters that it holds
        self._infinities: tuple[Vector, Vector] | None = None  # likewise, of each row
        self._needed_folding = False

    @property
    def has_complementarity(self) -> bool:
        """If so, `problem` is a relaxation, and only `solve` enforces it."""
        return self._pairs is not None

    @interrupts_kept()
    def problem(self, data: Data) -> Problem:
        """The model as it is written, and after its variables and rows any of our own."""
        if self._compiled is None:
            build, recent = partial(self._compile, data), self._recent
            self._compiled = recent.get(self._graph, self._roots, build) if recent else build()
        return self._bind(self._compiled, data)

    def solve(self, problem: Problem, data: Data, run: "partial[Result]") -> Result:
        """Runs `problem`, which was made from `data`, and looks for the cause of a failure.

        `run` is the backend's `solve`, with `options` among its keywords.

        Raises InputError if the parameters leave an expression undefined at every point. They are
        examined only if this run fails or the last one needed it, so that most solves pay nothing.
        """
        assert self._compiled is not None
        runs, externals = Runs(run), self._graph.externals.values()
        for external in externals:
            external.failure = ""
        if self._needed_folding and (folded := self._fold(problem, data)):
            result = self._run(folded, self._bind(folded, data), data, runs)
        else:
            result = self._run(self._compiled, problem, data, runs)
            if result.status not in _FINAL and (folded := self._fold(problem, data)):
                result = self._run(folded, self._bind(folded, data), data, runs)
        if self._boxes is not None:
            self._boxes.leave_at(result.solution.x, data.parameters)
        if result.conflicts:
            origins = self._origins(self._compiled.formulation, data)
            result = replace(result, conflicts=origins.users_conflicts(result.conflicts))
        if runs.options.obj_scaling_factor < 0:
            result = replace(result, solution=_Reversed(**vars(result.solution)))
        if result.status in _CAUSED_BY_FAILURES:
            failure = next((each.failure for each in externals if each.failure), "")
            return replace(result, message=f"{result.message} {failure}".rstrip())
        return result

    def answer(self, solution: Solution) -> Answer:
        # Adding 0 turns the -0 of an inactive multiplier into 0.
        duals = -self._sign * solution.constraint_multipliers + 0.0
        reduced_costs = -self._sign * solution.bound_multipliers + 0.0
        if self._pairs is not None and len(duals) > self._row_count:
            self._pairs.credit(duals, reduced_costs)
        objective, is_reversed = self._sign * solution.objective + 0.0, type(solution) is _Reversed
        return Answer(solution.x, objective, duals, reduced_costs, self._sign, is_reversed)

    def _run(self, compiled: _Compiled, problem: Problem, data: Data, runs: Runs) -> Result:
        run: Callable[[Problem], Result] = runs
        if shared := compiled.formulation.shared:
            run = partial(self._definitions(compiled, len(shared), data.parameters).solve, runs)
        if self._pairs is None:
            return run(problem)
        data.branch.clear()
        method = PenaltyMethod(self._pairs, partial(self._bind, compiled, data), run, runs)
        result = method.solve()
        data.branch.extend(method.branch)
        return result

    @interrupts_kept()
    def _fold(self, problem: Problem, data: Data) -> _Compiled | None:
        """The model without the terms that 0 switches off, if they may have spoilt its start."""
        assert self._compiled is not None
        self._needed_folding = False
        if not np.isfinite(data.start).all():
            return None
        values, derivatives = _evaluate_start(problem)
        if np.isfinite(values).all() and np.isfinite(derivatives).all():
            return None
        if self._folded is None or not np.array_equal(self._folded[0], data.parameters):
            formulation = self._compiled.formulation
            folding, roots = Folding(formulation.graph, data.parameters), formulation.roots
            spoilt = np.flatnonzero(~np.isfinite(values[: len(roots)])).tolist()
            # The rows go first, as the objective holds the penalty on some of them.
            for index in sorted(spoilt, key=lambda index: index == 0):
                if folding.is_undefined(roots[index]):
                    blamed = folding.blamed_parameters(roots[index])
                    raise self._undefined(problem.names, index, blamed, data.parameters)
            if not folding.drops_terms:
                return None  # the start is at fault, and the backend moves it or says so
            folded = replace(formulation, graph=folding.folded_graph())
            self._folded = (
                data.parameters,
                _compiled(folded, expressions=self._compiled.expressions),
            )
        self._needed_folding = True
        return self._folded[1]

    def _compile(self, data: Data) -> _Compiled:
        pairs, structure = self._pairs, Structure(self._graph, self._roots)
        variables = len(data.start) + (0 if pairs is None else len(pairs.variable_owners))
        parameters = len(data.parameters) + len(pairs or ())
        written = Formulation(self._graph, self._roots, variables, parameters)
        formulation = written.with_definitions(structure, [*pairs.slacks] if pairs else [])
        if formulation is written:
            return _compiled(written, structure)
        roots = [self._graph.constant(0.0), *formulation.defined]
        alone = replace(written, roots=roots, variables=formulation.variables)
        return _compiled(formulation, expressions=_rows_alone(alone))

    def _bind(self, compiled: _Compiled, data: Data, weights: Vector | None = None) -> Problem:
        """`weights` are those of the penalty on complementarity."""
        formulation, names, is_lifted = compiled.formulation, self._names, self._lifted_rows(data)
        if formulation.defined or self._pairs is not None or self._boxes is not None:
            names = self._origins(formulation, data).all_names()
            data = self._extended(formulation, data, weights)
        problem = compiled.model.problem(
            start=data.start,
            parameters=data.parameters,
            lower=data.lower,
            upper=data.upper,
            constraint_lower=data.constraint_lower,
            constraint_upper=data.constraint_upper,
            multipliers=None if data.duals is None else -self._sign * data.duals,
            names=names,
            negated=self._sign < 0,
        )
        if data.scaling is not None:
            problem = replace(problem, scaling=data.scaling)
        problem = compiled.calls.reraising(problem)
        if is_lifted is not None:
            problem = _without_rows(problem, np.flatnonzero(is_lifted))
        if count := len(formulation.defined):
            problem = self._definitions(compiled, count, data.parameters).started(problem)
        if self._boxes is not None:
            problem = self._boxes.added_to(problem, data.parameters, compiled.hessian)
        return problem

    def _extended(self, formulation: Formulation, data: Data, weights: Vector | None) -> Data:
        if (pairs := self._pairs) is not None:
            weights = np.zeros(len(pairs)) if weights is None else weights
            lower = np.zeros(len(pairs.variable_owners))
            data = data.extended(lower, np.array(pairs.row_upper), weights)
            data.constraint_upper[data.branch] = 0.0
        count = len(formulation.defined)
        return data.extended(np.full(count, -math.inf), np.zeros(count), np.empty(0))

    def _definitions(self, compiled: _Compiled, count: int, parameters: Vector) -> Definitions:
        """`parameters` may lack the penalty's weights, which no definition holds."""
        assert compiled.expressions is not None
        missing = compiled.formulation.parameters - len(parameters)
        evaluate = compiled.expressions(np.append(parameters, np.zeros(missing)))
        return compiled.formulation.definitions(count, evaluate)

    def _origins(self, formulation: Formulation, data: Data) -> Origins:
        users = self._names, len(data.start), self._row_count, self._expression_name
        return Origins(*users, formulation, self._pairs, self._boxes)

    def _lifted_rows(self, data: Data) -> Mask | None:
        """Those that hold everywhere, as x ≤ y + limit does for an infinite limit."""
        if not (self._has_infinite_constant or np.isinf(data.parameters).any()):
            return None
        if self._infinities is None or not np.array_equal(self._infinities[0], data.parameters):
            folding = Folding(self._graph, data.parameters)
            rows = self._roots[1 : 1 + self._row_count]
            self._infinities = data.parameters, np.array([folding.infinity(row) for row in rows])
        values = self._infinities[1]
        is_lifted = np.isinf(values) & (data.constraint_lower <= values)
        is_lifted &= values <= data.constraint_upper
        return is_lifted if is_lifted.any() else None

    @cached_property
    def _has_infinite_constant(self) -> bool:
        return not math.isfinite(sum(self._graph.numbers.values()))  # or an overflow, harmlessly

    def _undefined(
        self, names: Names, index: int, blamed: list[int], parameters: Vector
    ) -> InputError:
        owner = f"Objective '{names.objective}'"
        if index:
            owner = f"Constraint '{names.constraint(index - 1)}'"
        values = ", ".join(
            f"{self._parameter_name(each)} = {parameters[each]:g}"
            for each in blamed[:_BLAMED_PARAMETERS]
        )
        return InputError(
            f"{owner} is undefined or infinite at every point, because of"
            f" {values or 'a constant in it'}. Change the value, or rewrite the expression."
        )


def _compiled(
    formulation: Formulation,
    structure: Structure | None = None,
    expressions: _Expressions | None = None,
) -> _Compiled:
    calls = ExternalCalls()
    function = formulation.function(calls, VECTOR_WIDTH, structure)
    return _Compiled(
        formulation, SymbolicModel(function), calls, ExactHessian(function), expressions
    )


def _rows_alone(formulation: Formulation) -> _Expressions:
    calls = ExternalCalls()
    buffers = Buffers(formulation.function(calls, VECTOR_WIDTH))

    def bind(parameters: Vector) -> Callable[[Vector], Vector]:
        evaluate = buffers.bind(parameters)
        return calls.guarded(lambda x: evaluate(x)[1])

    return bind


def _without_rows(problem: Problem, dropped: Indices) -> Problem:
    """They keep their places, with no bounds and the value 0."""
    rows = problem.constraints
    assert rows is not None
    lower, upper, evaluate = rows.lower.copy(), rows.upper.copy(), rows.values
    lower[dropped], upper[dropped] = -math.inf, math.inf

    def values(x: Vector) -> Vector:
        found = evaluate(x).copy()
        found[dropped] = 0.0
        return found

    return replace(problem, constraints=replace(rows, lower=lower, upper=upper, values=values))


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

"""The user's objective and rows with those of our own, as one CasADi function of (x, p).

Our variables, rows and parameters come after the user's: those of complementarity first, then the
definitions of wide shared expressions, then those of slacks.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import casadi

from regqn.expressions.branches import protect_branches
from regqn.expressions.definitions import Definitions, with_variables
from regqn.expressions.external import ExternalCalls
from regqn.expressions.graph import MASK, Graph, Node
from regqn.expressions.scalar import scalar_expressions
from regqn.expressions.sharing import Shared, wide_shared
from regqn.expressions.structure import Structure
from regqn.expressions.vector import VectorBuilder
from regqn_backend.problem import Vector


@dataclass(frozen=True)
class Formulation:
    graph: Graph
    roots: Sequence[Node]  # the objective, then the rows
    variables: int
    parameters: int
    shared: Sequence[Shared] = ()
    defined: Sequence[Node] = ()  # the nodes of those, then the slacks

    @property
    def rows(self) -> int:
        return len(self.roots) - 1

    @property
    def first_defined_variable(self) -> int:
        return self.variables - len(self.defined)

    @property
    def first_defining_row(self) -> int:
        return self.rows - len(self.defined)

    def with_definitions(self, structure: Structure, slacks: Sequence[Node]) -> "Formulation":
        """`structure` is that of this formulation, which is returned if it needs none."""
        shared = wide_shared(structure, self.roots)
        nodes = [*(each.node for each in shared), *slacks]
        if not nodes:
            return self
        graph, rows = with_variables(self.graph, nodes, self.variables)
        variables = self.variables + len(nodes)
        return Formulation(graph, [*self.roots, *rows], variables, self.parameters, shared, nodes)

    def definitions(self, count: int, evaluate: Callable[[Vector], Vector]) -> Definitions:
        """The first `count` of them."""
        firsts = self.first_defined_variable, self.first_defining_row
        variables, rows = (slice(first, first + count) for first in firsts)
        return Definitions(variables, rows, evaluate)

    def function(
        self, calls: ExternalCalls, least_width: float, structure: Structure | None = None
    ) -> casadi.Function:
        """(x, p) -> (f, g), of vector operations if their mean width reaches `least_width`."""
        graph, roots = self.graph, self.roots
        structure = structure or Structure(graph, roots)
        if MASK in graph.operations:
            roots = protect_branches(graph, roots, structure.has_derivative)
            structure = Structure(graph, roots)
        outputs = roots[:1], roots[1:]
        vectorize = bool(graph.externals) or structure.width >= least_width
        kind = casadi.MX if vectorize else casadi.SX
        x, p = kind.sym("x", self.variables), kind.sym("p", self.parameters)
        if vectorize:
            f, g = map(VectorBuilder(structure, x, p, calls).expression, outputs)
        else:
            f, g = scalar_expressions(graph, structure.used, outputs, x, p)
        return casadi.Function("model", [x, p], [f, g])

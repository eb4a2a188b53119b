"""The user's objective and rows with those of our own, as one CasADi function of (x, p).

Our variables, rows and parameters come after the user's: those of complementarity first, then the
definitions of wide shared expressions, then those of slacks.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import casadi

from regqn.expressions.branches import protect_branches
from regqn.expressions.definitions import Definitions, with_variables
from regqn.expressions.external import ExternalCalls
from regqn.expressions.graph import MASK, Graph, Node
from regqn.expressions.scalar import scalar_expressions
from regqn.expressions.sharing import Shared, wide_shared
from regqn.expressions.structure import Structure
from regqn.expressions.vector import VectorBuilder


@dataclass(frozen=True)
class Formulation:
    graph: Graph
    roots: Sequence[Node]  # the objective, then the rows
    variables: int
    parameters: int
    shared: Sequence[Shared] = ()
    slacks: Sequence[Node] = ()

    @property
    def defined(self) -> int:
        """The number of variables and of rows that definitions add."""
        return len(self.shared) + len(self.slacks)

    def with_definitions(self, structure: Structure, slacks: Sequence[Node]) -> "Formulation":
        """`structure` is that of this formulation, which is returned if it needs none."""
        shared = wide_shared(structure, self.roots)
        nodes = [*(each.node for each in shared), *slacks]
        if not nodes:
            return self
        graph, rows = with_variables(self.graph, nodes, self.variables)
        return replace(
            self,
            graph=graph,
            roots=[*self.roots, *rows],
            variables=self.variables + len(nodes),
            shared=shared,
            slacks=slacks,
        )

    def definitions(self, with_slacks: bool) -> Definitions:
        levels = [each.level for each in self.shared]
        levels += [len(levels)] * (len(self.slacks) if with_slacks else 0)
        first_row = len(self.roots) - 1 - self.defined
        return Definitions.of(levels, self.variables - self.defined, first_row)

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

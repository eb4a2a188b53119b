"""Which of the user's components each variable and row of a problem comes from."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

from regqn.expressions.complementarity import Pairs
from regqn.expressions.formulation import Formulation
from regqn.expressions.graph import Node
from regqn.expressions.grey_boxes import GreyBoxes
from regqn_backend.problem import Names
from regqn_backend.result import Conflict


@dataclass(frozen=True)
class Origins:
    names: Names  # the user's, as are the two counts
    variables: int
    rows: int
    expression_name: Callable[[Node], str]
    formulation: Formulation
    pairs: Pairs | None
    boxes: GreyBoxes | None

    def all_names(self) -> Names:
        """What is ours takes its name from the component that it serves."""
        return Names(self._variable_name, self._row_name, self.names.objective)

    def users_conflicts(self, conflicts: Iterable[Conflict]) -> tuple[Conflict, ...]:
        """A definition is no part of the model, and so cannot give way."""
        kept = []
        for conflict in conflicts:
            index, is_row = conflict.index, conflict.kind == "constraint"
            if index < (self.rows if is_row else self.variables):
                kept.append(conflict)
            elif is_row and self.pairs is not None and index < self.formulation.first_defining_row:
                kept.append(replace(conflict, index=self.pairs.row_owners[index - self.rows].index))
            elif is_row and self.boxes is not None and (row := index - self.formulation.rows) >= 0:
                kept.append(replace(conflict, index=self.boxes.owner(row).index))
        return tuple(kept)

    def _variable_name(self, index: int) -> str:
        if index < self.variables:
            return self.names.variable(index)
        if (place := index - self.formulation.first_defined_variable) >= 0:
            return self._definition_name(place)
        assert self.pairs is not None
        return self.pairs.variable_owners[index - self.variables].name()

    def _row_name(self, index: int) -> str:
        if index < self.rows:
            return self.names.constraint(index)
        if self.boxes is not None and index >= self.formulation.rows:
            return self.boxes.row_name(index - self.formulation.rows)
        if (place := index - self.formulation.first_defining_row) >= 0:
            return self._definition_name(place)
        assert self.pairs is not None
        return self.pairs.row_owners[index - self.rows].name()

    def _definition_name(self, place: int) -> str:
        shared = self.formulation.shared
        if place < len(shared):
            node, row = shared[place]
            return self.expression_name(node) or f"a shared part of {self._row_name(row)}"
        assert self.pairs is not None
        return self.pairs.slacks[self.formulation.defined[place]].name()

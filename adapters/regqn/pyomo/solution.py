"""A solve's answer, keyed by the model's components."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

from pyomo.common.collections import ComponentMap
from pyomo.contrib.solver.common.solution_loader import SolutionLoader
from pyomo.core import Suffix
from pyomo.core.staleflag import StaleFlagManager

from regqn.expressions.data import Answer
from regqn_backend.problem import Vector


def suffixes(model: Any) -> Iterator[tuple[str, Any]]:
    """The active suffixes of a model and of its blocks, the model's own first."""
    for suffix in model.component_objects(Suffix, active=True):
        yield suffix.local_name, suffix


class Loader(SolutionLoader):
    """Holds its own copy of the answer, so it stays valid after later solves."""

    def __init__(
        self, model: Any, variables: list[Any], constraints: list[Any], answer: Answer
    ) -> None:
        self._pyomo_model = model
        self.variables, self.constraints = variables, constraints
        self.answer = answer.of_first(len(variables), len(constraints))

    def get_number_of_solutions(self) -> int:
        return 1

    def load_vars(self, vars_to_load: Sequence[Any] | None = None) -> None:
        if vars_to_load is not None:
            super().load_vars(vars_to_load)
            return
        # A ComponentMap of all the variables would cost more than the loading itself.
        for variable, number in zip(self.variables, self.answer.x.tolist(), strict=True):
            variable.set_value(number, skip_validation=True)
        StaleFlagManager.mark_all_as_stale(delayed=True)

    def get_vars(self, vars_to_load: Sequence[Any] | None = None) -> Mapping[Any, float]:
        """A fixed or unused variable keeps its value."""
        solved = _by_component(self.variables, self.answer.x)
        if vars_to_load is None:
            return solved
        return ComponentMap((each, solved.get(each, each.value)) for each in vars_to_load)

    def get_reduced_costs(self, vars_to_load: Sequence[Any] | None = None) -> Mapping[Any, float]:
        costs = _by_component(self.variables, self.answer.reduced_costs)
        if vars_to_load is None:
            return costs
        return ComponentMap((each, costs.get(each, 0.0)) for each in vars_to_load)

    def get_duals(self, cons_to_load: Sequence[Any] | None = None) -> dict[Any, float]:
        duals = dict(zip(self.constraints, self.answer.duals.tolist(), strict=True))
        return duals if cons_to_load is None else {each: duals[each] for each in cons_to_load}

    def suffix_values(self) -> dict[str, tuple[list[Any], Vector]]:
        """Each suffix that regqn can return, with its components and their values."""
        by_variable = self.answer.variable_suffixes().items()
        values = {name: (self.variables, numbers) for name, numbers in by_variable}
        return values | {"dual": (self.constraints, self.answer.duals)}

    def load_import_suffixes(self) -> None:
        self._fill(suffixes(self._pyomo_model))

    def load_all(self, declared: Iterable[tuple[str, Any]]) -> None:
        """`load_solution`, for a caller that has the model's suffixes at hand."""
        self.load_vars()
        self._fill(declared)

    def _fill(self, declared: Iterable[tuple[str, Any]]) -> None:
        """As with Ipopt, the model's own are cleared. A block's is touched only to fill it."""
        remaining = self.suffix_values()
        for name, suffix in declared:
            if imports(suffix) and (name in remaining or _owner(suffix) is self._pyomo_model):
                suffix.clear()
                if name in remaining:
                    components, numbers = remaining.pop(name)
                    suffix.update(zip(components, numbers.tolist(), strict=True))
                    if name == "dual":
                        suffix.update(self.answer.block_duals)


def imports(suffix: Any) -> bool:
    return bool(suffix.direction & Suffix.IMPORT)


def _owner(suffix: Any) -> Any:
    return suffix.parent_block() if hasattr(suffix, "parent_block") else suffix.parent


def _by_component(components: list[Any], numbers: Vector) -> Any:
    return ComponentMap(zip(components, numbers.tolist(), strict=True))

"""The conflict report with the model's own components."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

from regqn_backend.result import Conflict


@dataclass(frozen=True)
class ComponentConflict(Conflict):
    """`component` is the constraint or the variable. It is None in a copy or a pickle."""

    component: Any = field(default=None, repr=False, compare=False)

    def __getstate__(self) -> dict[str, Any]:
        # Results that leave a worker process must not take the whole model with them.
        return vars(self) | {"component": None}


def with_components(
    conflicts: Iterable[Conflict], variables: Sequence[Any], constraints: Sequence[Any]
) -> tuple[ComponentConflict, ...]:
    components = {"variable": variables, "constraint": constraints}
    return tuple(
        conflict
        if isinstance(conflict, ComponentConflict)
        else ComponentConflict(
            **vars(conflict), component=components[conflict.kind][conflict.index]
        )
        for conflict in conflicts
    )

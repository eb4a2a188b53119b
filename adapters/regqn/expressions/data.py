"""The numbers that go into one solve of a model, and those that come out."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from regqn_backend.problem import Scaling, Vector


@dataclass(frozen=True)
class Data:
    """What may change between two solves of one model. It covers the user's components only."""

    start: Vector
    lower: Vector
    upper: Vector
    constraint_lower: Vector
    constraint_upper: Vector
    duals: Vector | None = None  # a first guess, signed as in `Answer`
    parameters: Vector = field(default_factory=lambda: np.empty(0))
    scaling: Scaling | None = None
    integers: Sequence[int] = ()  # variables, which the problem treats as continuous
    # A solve with complementarity notes here the rows that it ends with at 0. From then on these
    # data give the problem of that branch, which is the one that has the solution's multipliers.
    branch: list[int] = field(default_factory=list)

    def extended(self, lower: Vector, constraint_upper: Vector, parameters: Vector) -> "Data":
        """With more variables, which have no upper bounds, and more rows, all at least 0."""
        unknown = np.full(len(lower), np.nan), np.full(len(constraint_upper), np.nan)
        zeros, scaling = np.zeros(len(constraint_upper)), self.scaling
        if scaling is not None:
            factors = map(np.append, (scaling.variables, scaling.constraints), unknown)
            scaling = Scaling(next(factors), next(factors), scaling.objective)
        return replace(
            self,
            start=np.append(self.start, np.zeros(len(lower))),
            lower=np.append(self.lower, lower),
            upper=np.append(self.upper, np.full(len(lower), np.inf)),
            constraint_lower=np.append(self.constraint_lower, zeros),
            constraint_upper=np.append(self.constraint_upper, constraint_upper),
            duals=None if self.duals is None else np.append(self.duals, zeros),
            parameters=np.append(self.parameters, parameters),
            scaling=scaling,
        )


@dataclass(frozen=True)
class Answer:
    """A solution in AMPL's and Pyomo's signs: ∇f = Jᵀ duals + reduced_costs for either sense.

    Variables and rows of our own follow the user's.
    """

    x: Vector
    objective: float
    duals: Vector
    reduced_costs: Vector
    sign: float  # -1 for a maximization
    is_reversed: bool = False  # a negative obj_scaling_factor has changed that sense
    block_duals: Sequence[tuple[Any, dict[str, float]]] = ()  # of each grey box's rows, by name

    def of_first(self, variables: int, rows: int) -> "Answer":
        """Without the variables and rows of our own."""
        costs = self.reduced_costs[:variables]
        return replace(self, x=self.x[:variables], duals=self.duals[:rows], reduced_costs=costs)

    def variable_suffixes(self) -> dict[str, Vector]:
        """The reduced costs, whole and split between the bounds as Ipopt reports them."""
        at_lower = (-self.sign if self.is_reversed else self.sign) * self.reduced_costs > 0
        return {
            "rc": self.reduced_costs,
            "ipopt_zL_out": np.where(at_lower, self.reduced_costs, 0.0),
            "ipopt_zU_out": np.where(at_lower, 0.0, self.reduced_costs),
        }

"""Two models, each solved through Pyomo and through CasADi.

One has bounds alone: the soap film of the example `obstacle`. The other has nonlinear equations
and inequalities: the cheapest way to run a power grid, POWERFLOW of the test problems.
"""

import argparse
from collections.abc import Sequence

import casadi
import pyomo.environ as pyo

import regqn  # noqa: F401  (registers the solver)
import regqn_models
from regqn_models.arguments import at_least
from regqn_models.examples import obstacle


def solve_with_pyomo(problem: regqn_models.Problem) -> float:
    model = problem.pyomo()
    results = pyo.SolverFactory("regqn").solve(model, options={"print_level": 1}, tee=True)
    pyo.assert_optimal_termination(results)
    return pyo.value(model.objective)


def solve_with_casadi(problem: regqn_models.Problem) -> float:
    nlp, arguments = problem.casadi()
    options = {"regqn": {"print_level": 1}, "print_time": False, "error_on_fail": True}
    return float(casadi.nlpsol("solver", "regqn", nlp, options)(**arguments)["f"])


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=at_least(5), default=101, help="nodes along the film's edge")
    parser.add_argument(
        "--size", type=at_least(24), default=1000, help="most variables of the grid"
    )
    arguments = parser.parse_args(argv)
    obstacle.main(["--side", str(arguments.side)])

    grid = regqn_models.load("POWERFLOW", arguments.size)
    assert grid.rows is not None
    print(f"\nAC power flow, with {grid.size:,} variables and {grid.rows.count:,} constraints.")
    print("\nThrough Pyomo:")
    cost = solve_with_pyomo(grid)
    print("\nThrough CasADi:")
    casadi_cost = solve_with_casadi(grid)
    print(f"\nThe cost is {cost:.2f} through Pyomo and {casadi_cost:.2f} through CasADi.")


if __name__ == "__main__":
    main()

"""A soap film on a square frame, pushed up by two domes: solved through Pyomo and through CasADi.

The film's heights on a grid minimize its area, and the obstacle is their lower bound.
"""

import argparse
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import casadi
import numpy as np
import pyomo.environ as pyo

import regqn  # noqa: F401  (registers the solver)
from regqn_backend.problem import Matrix
from regqn_models.arguments import add_plot, at_least
from regqn_models.examples.plugin_check import require_plugin
from regqn_models.pictures import figure


def bounds(side: int, height: float = 0.4) -> tuple[Matrix, Matrix]:
    """The obstacle from below and nothing from above, but on the frame, where both are 0."""
    x, y = np.indices((side, side)) / (side - 1)
    tall = 1 - ((x - 0.35) ** 2 + (y - 0.35) ** 2) / 0.22**2
    short = 0.7 - ((x - 0.7) ** 2 + (y - 0.7) ** 2) / 0.2**2
    lower = height * np.maximum(np.maximum(tall, short), 0)
    return lower, np.pad(np.full((side - 2, side - 2), np.inf), 1)


def cell_area(a: Any, b: Any, c: Any, d: Any, width: float, sqrt: Callable[[Any], Any]) -> Any:
    """Two triangles over a square cell. The corners with heights a and d are opposite."""
    first = sqrt(width**2 + (b - a) ** 2 + (c - a) ** 2)
    second = sqrt(width**2 + (b - d) ** 2 + (c - d) ** 2)
    return width / 2 * (first + second)


def pyomo_model(lower: Matrix, upper: Matrix) -> Any:
    side = len(lower)
    model = pyo.ConcreteModel()
    z = model.z = pyo.Var(
        range(side),
        range(side),
        bounds=lambda _, i, j: (lower[i, j], upper[i, j]),
        initialize=lambda _, i, j: lower[i, j],
    )
    cells = (
        cell_area(z[i, j], z[i + 1, j], z[i, j + 1], z[i + 1, j + 1], 1 / (side - 1), pyo.sqrt)
        for i in range(side - 1)
        for j in range(side - 1)
    )
    model.area = pyo.Objective(expr=sum(cells))
    return model


def solve_with_pyomo(lower: Matrix, upper: Matrix) -> tuple[float, Matrix]:
    model = pyomo_model(lower, upper)
    results = pyo.SolverFactory("regqn").solve(model, options={"print_level": 1}, tee=True)
    pyo.assert_optimal_termination(results)
    return pyo.value(model.area), np.reshape([z.value for z in model.z.values()], lower.shape)


def solve_with_casadi(lower: Matrix, upper: Matrix) -> tuple[float, Matrix]:
    side = len(lower)
    z = casadi.MX.sym("z", side, side)
    cells = cell_area(z[:-1, :-1], z[1:, :-1], z[:-1, 1:], z[1:, 1:], 1 / (side - 1), casadi.sqrt)
    nlp = {"x": casadi.vec(z), "f": casadi.sum1(casadi.vec(cells))}
    options = {"regqn": {"print_level": 1}, "print_time": False, "error_on_fail": True}
    solver = casadi.nlpsol("solver", "regqn", nlp, options)
    answer = solver(x0=lower.ravel("F"), lbx=lower.ravel("F"), ubx=upper.ravel("F"))
    return float(answer["f"]), answer["x"].full().reshape(lower.shape, order="F")


def draw(film: Matrix, obstacle: Matrix, path: Path) -> None:
    from matplotlib.colors import LightSource

    x, y = np.indices(film.shape) / (len(film) - 1)
    touches = (film <= obstacle + 1e-9) & (obstacle > 0)
    colours = np.where(touches[..., None], (0.95, 0.55, 0.2), (0.55, 0.75, 0.95))
    with figure(path, width=6, height=4) as canvas:
        axes = canvas.add_subplot(projection="3d")
        style = {"rcount": 101, "ccount": 101, "linewidth": 0, "antialiased": False}
        axes.plot_surface(y, x, film, facecolors=colours, lightsource=LightSource(200, 60), **style)
        axes.set_box_aspect((1, 1, 0.45), zoom=1.15)
        axes.set_title("The film, in orange where it touches the obstacle")


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=at_least(5), default=101, help="nodes along an edge")
    add_plot(parser, "the film")
    arguments = parser.parse_args(argv)
    lower, upper = bounds(arguments.side)

    print(f"A minimal surface over an obstacle, with {lower.size:,} variables.\n\nThrough Pyomo:")
    area, film = solve_with_pyomo(lower, upper)
    if arguments.plot:
        draw(film, lower, arguments.plot)

    print("\nThrough CasADi:")
    require_plugin()
    casadi_area, casadi_film = solve_with_casadi(lower, upper)
    print(f"\nThe area is {area:.7f} through Pyomo and {casadi_area:.7f} through CasADi.")
    print(f"The two films differ by at most {np.abs(film - casadi_film).max():.1e} in height.")


if __name__ == "__main__":
    main()

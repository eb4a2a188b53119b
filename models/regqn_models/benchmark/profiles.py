"""Performance profiles, after Dolan and Moré (2002)."""

from pathlib import Path
from typing import Any

import numpy as np

from regqn_backend.problem import Vector
from regqn_models.benchmark.comparison import Comparison
from regqn_models.pictures import figure

_PANELS = {
    "functions": "Function evaluations",
    "gradients": "Gradient evaluations",
    "seconds": "Time",
}
_RACE_PANELS = {"iterations": "Iterations", "total_seconds": "Time with set-up"}
_DASHES = ("-", "--", "-.", ":")
_LEGEND_COLUMNS = 5


def profile(ratios: Vector, widest: float) -> tuple[Vector, Vector]:
    """The corners, from τ = 1 to `widest`, of the share of problems whose ratio is at most τ."""
    factors = np.unique(np.r_[1.0, ratios[ratios <= widest], widest])
    return factors, np.searchsorted(np.sort(ratios), factors, side="right") / ratios.size


def draw_profiles(comparison: Comparison, path: Path) -> None:
    count = len(comparison.solvers)
    legend_rows = -(-count // _LEGEND_COLUMNS)
    titles = _RACE_PANELS if comparison.is_race else _PANELS
    if comparison.has_repeats:
        titles = titles | {"repeat_seconds": "Time to solve again"}
    with figure(path, width=11, height=3.6 + 0.25 * legend_rows) as canvas:
        panels = canvas.subplots(1, len(titles), sharey=True)
        for axes, (measure, title) in zip(panels, titles.items(), strict=True):
            _draw_panel(axes, comparison, measure)
            axes.set_title(title)
        panels[0].set_ylabel(f"share of {len(comparison.rows)} problems")
        labels = [solver.replace("$", r"\$") for solver in comparison.solvers]  # not mathematics
        place = {"loc": "outside lower center", "ncols": min(count, _LEGEND_COLUMNS)}
        canvas.legend(panels[0].lines, labels, frameon=False, **place)


def _draw_panel(axes: Any, comparison: Comparison, measure: str) -> None:
    ratios = comparison.performance_ratios(measure)
    # Past the last finite ratio, so that each curve ends level at its share solved.
    widest = 1.3 * ratios[np.isfinite(ratios)].max(initial=2.0)
    for index, column in enumerate(ratios.T):
        # Neighbours differ in both colour and dashes, and forty solvers all differ in one.
        lap, colour = divmod(index, 10)
        style = {"color": f"C{colour}", "linestyle": _DASHES[(colour + lap) % len(_DASHES)]}
        axes.step(*profile(column, widest), where="post", **style)
    axes.set_xscale("log", base=2)
    axes.xaxis.set_major_formatter("{x:g}")
    axes.set(xlim=(1, widest), ylim=(-0.02, 1.02), xlabel="within this factor of the best solver")
    axes.grid(alpha=0.3)

"""What a controller waits for: a small control problem, solved again from its last solution."""

import time
from collections.abc import Sequence
from contextlib import closing
from typing import Any, NamedTuple

import casadi
import numpy as np

import regqn  # noqa: F401  (registers the solver)
from regqn_backend.problem import Matrix
from regqn_models.benchmark.table import format_table
from regqn_models.benchmark.worker import Worker

_REFERENCE = "ipopt-exact, warm"
CONTROLLERS: dict[str, tuple[str, dict[str, Any]]] = {
    _REFERENCE: ("ipopt", {"sb": "yes", "warm_start_init_point": "yes", "mu_init": 1e-4}),
    "regqn, warm_start": ("regqn", {"warm_start": True}),
    "regqn": ("regqn", {}),
}
_STATES, _LARGEST_FORCE, _TRACK = 4, 6.0, 1.5
_PUSH, _STEPS_BETWEEN_PUSHES = np.array([0, 0, 0, 0.3]), 15


class Loop(NamedTuple):
    """A row for each step."""

    seconds: list[float]
    iterations: list[int]
    solved: list[bool]
    states: Matrix


def _advance(state: Any, force: Any) -> Any:
    """A cart's position and speed, and its pendulum's angle from upright and rate, 0.05 s later."""
    swing = 9.8 * casadi.sin(state[2]) - force * casadi.cos(state[2])
    return state + 0.05 * casadi.vertcat(state[1], force, state[3], swing)


def _problem(horizon: int) -> dict[str, casadi.SX]:
    """The variables are the present state, and then each step's force and the state after it."""
    present, stages = casadi.SX.sym("present", _STATES), casadi.SX.sym("z", 1 + _STATES, horizon)
    state, cost, rows = present, 0, []
    for stage in casadi.horzsplit(stages):
        force, following = stage[0], stage[1:]
        rows.append(following - _advance(state, force))
        cost += casadi.dot(casadi.DM([1, 0.1, 10, 0.1]), following**2) + 0.01 * force**2
        state = following
    x = casadi.vertcat(present, casadi.vec(stages))
    return {"x": x, "f": cost + 10 * casadi.sumsqr(state), "g": casadi.vertcat(*rows)}


def run_loop(controller: str, horizon: int, steps: int) -> Loop:
    """Steers against repeated pushes. With a short horizon the pendulum falls in the end."""
    plugin, settings = CONTROLLERS[controller]
    options = {plugin: {"print_level": 0} | settings, "print_time": False}
    solver = casadi.nlpsol("controller", plugin, _problem(horizon), options)
    limits = np.tile([_LARGEST_FORCE, _TRACK, np.inf, np.inf, np.inf], horizon)
    state = np.array([0.3, 0, 0.3, 0])
    guess: dict[str, casadi.DM] = {}
    loop = Loop([], [], [], np.empty((steps, _STATES)))
    for step in range(steps):
        lower, upper = np.r_[state, -limits], np.r_[state, limits]
        began = time.perf_counter()
        answer = solver(lbx=lower, ubx=upper, lbg=0, ubg=0, **guess)
        loop.seconds.append(time.perf_counter() - began)
        stats = solver.stats()
        loop.iterations.append(stats["iter_count"])
        loop.solved.append(stats["success"])
        guess = {"x0": answer["x"], "lam_x0": answer["lam_x"], "lam_g0": answer["lam_g"]}
        state = _advance(casadi.DM(state), answer["x"][_STATES]).full().ravel()
        if (step + 1) % _STEPS_BETWEEN_PUSHES == 0:
            state += _PUSH
        loop.states[step] = state
    return loop


def compare_loops(horizons: Sequence[int], steps: int, repeats: int) -> str:
    """A table with a row for each horizon and controller, which take turns to share any noise."""
    rows = []
    with closing(Worker()) as worker:
        for horizon in horizons:
            runs: dict[str, list[Loop]] = {name: [] for name in CONTROLLERS}
            for name in [*CONTROLLERS] * repeats:
                runs[name].append(worker.call(run_loop, name, horizon, steps, seconds=np.inf))
            loops = {name: _quickest(alike) for name, alike in runs.items()}
            rows += [
                [name, str(horizon), *_figures(loop, loops[_REFERENCE])]
                for name, loop in loops.items()
            ]
    header = ["solver", "horizon", "solved", "iterations", "mean ms", "worst ms", "ratio", "drift"]
    notes = [
        "Iterations and times leave out the first solve. The ratio is of the means, to Ipopt's.",
        "Drift is the largest distance of a state from that of Ipopt's loop.",
    ]
    return "\n".join([format_table(header, rows), "", *notes])


def _quickest(loops: list[Loop]) -> Loop:
    """With each solve's least time. All else repeats exactly."""
    return loops[0]._replace(seconds=np.min([loop.seconds for loop in loops], axis=0).tolist())


def _figures(loop: Loop, reference: Loop) -> list[str]:
    mean = np.mean(loop.seconds[1:])
    return [
        f"{sum(loop.solved)}/{len(loop.solved)}",
        f"{np.mean(loop.iterations[1:]):.1f}",
        f"{1e3 * mean:.2f}",
        f"{1e3 * max(loop.seconds[1:]):.2f}",
        f"{mean / np.mean(reference.seconds[1:]):.2f}",
        f"{np.abs(loop.states - reference.states).max():.0e}",
    ]

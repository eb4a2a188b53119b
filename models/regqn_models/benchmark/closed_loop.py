"""What a controller waits for: control loops, beside Ipopt and fatrop tuned for them.

Ipopt closes each loop first, and every solver then answers the same calls.
"""

import time
from collections.abc import Sequence
from contextlib import closing
from itertools import product
from statistics import geometric_mean
from typing import Any, NamedTuple

import casadi
import numpy as np

import regqn  # noqa: F401  (registers the solver)
from regqn_backend.problem import Vector
from regqn_models.benchmark.plants import PLANTS, Plant, Transcription, transcribe
from regqn_models.benchmark.table import format_table
from regqn_models.benchmark.worker import Worker

SOLVERS = ("regqn", "ipopt", "fatrop")
_NOISE = 0.002  # the standard deviation of what is added to each state at each step
_COST_TOLERANCE = 1e-4


class Step(NamedTuple):
    arguments: dict[str, casadi.DM]
    cost: float  # Ipopt's, or infinity if it failed


class Timing(NamedTuple):
    """Of one solver in one loop."""

    first: float  # seconds
    later: Vector  # the least seconds of each step after the first
    solved: int


def _controller(plugin: str, problem: Transcription, has_multipliers: bool) -> casadi.Function:
    """regqn runs with its defaults."""
    settings: dict[str, Any] = {"print_level": 0}
    options = {"print_time": False, "calc_lam_p": False, plugin: settings}
    if plugin == "ipopt":
        settings |= {"sb": "yes", "mu_init": 1e-4}
        if has_multipliers:
            settings |= {"warm_start_init_point": "yes", "mu_init": 1e-5}
            for kind in ("bound", "mult_bound", "slack_bound"):
                settings[f"warm_start_{kind}_push"] = 1e-7
    elif plugin == "fatrop":
        settings["mu_init"] = 1e-3
        equalities = [upper == 0 for upper in problem.bounds["ubg"].nonzeros()]
        options |= {"structure_detection": "auto", "equality": equalities}
    return casadi.nlpsol("controller", plugin, problem.nlp, options)


def close_loop(
    plant: Plant, problem: Transcription, has_multipliers: bool, count: int
) -> list[Step]:
    """Each step starts from the last plan, shifted by one stage."""
    ipopt, noise = _controller("ipopt", problem, has_multipliers), np.random.default_rng(0)
    state, stage = np.array(plant.start, float), len(plant.start) + len(plant.rest)
    start = {"x0": casadi.DM(np.resize(np.append(state, plant.rest), problem.nlp["x"].numel()))}
    steps = []
    for index in range(count):
        parameters = casadi.DM(np.append(state, plant.set_point(index)))
        arguments = problem.bounds | start | {"p": parameters}
        answer = ipopt(**arguments)
        steps.append(Step(arguments, float(answer["f"]) if ipopt.stats()["success"] else np.inf))
        plan = answer["x"]
        state = problem.advance(state, plan[state.size : stage]).full().ravel()
        state += noise.normal(0, _NOISE, state.size)
        start = {"x0": casadi.vertcat(plan[stage:], plan[-stage:])}
        if has_multipliers:
            start |= {"lam_x0": answer["lam_x"], "lam_g0": answer["lam_g"]}
    return steps


def replay(solver: casadi.Function, steps: Sequence[Step]) -> tuple[list[float], int]:
    """The seconds of each step, and how many were solved at no more than Ipopt's cost."""
    seconds, solved = [], 0
    for arguments, cost in steps:
        began = time.perf_counter()
        answer = solver(**arguments)
        seconds.append(time.perf_counter() - began)
        limit = cost + _COST_TOLERANCE * max(1, cost)
        solved += solver.stats()["success"] and float(answer["f"]) <= limit
    return seconds, solved


def time_loop(
    name: str, horizon: int, has_multipliers: bool, count: int, repeats: int
) -> dict[str, Timing]:
    """The solvers take turns, so that a busy spell slows them all."""
    plant = PLANTS[name]._replace(horizon=horizon)
    problem = transcribe(plant)
    steps = close_loop(plant, problem, has_multipliers, count)
    plugins = [plugin for plugin in SOLVERS if casadi.has_nlpsol(plugin) or plugin != "fatrop"]
    runs: dict[str, list[tuple[list[float], int]]] = {plugin: [] for plugin in plugins}
    solvers = {plugin: _controller(plugin, problem, has_multipliers) for plugin in plugins}
    for plugin in plugins * repeats:
        runs[plugin].append(replay(solvers[plugin], steps))
    timings = {}
    for plugin, alike in runs.items():
        seconds, solved = zip(*alike, strict=True)
        timings[plugin] = Timing(seconds[0][0], np.min(seconds, axis=0)[1:], min(solved))
    return timings


def compare_loops(plants: Sequence[str], horizons: Sequence[int], count: int, repeats: int) -> str:
    """A table with a row for each loop and solver. With no horizons, each plant has its own."""
    rows, loops = [], []
    with closing(Worker()) as worker:
        for name in plants:
            for horizon, multipliers in product(horizons or [PLANTS[name].horizon], (False, True)):
                loop = worker.call(
                    time_loop, name, horizon, multipliers, count, repeats, seconds=np.inf
                )
                loops.append(loop)
                labels = [name, str(horizon), "multipliers" if multipliers else "plan"]
                rows += [
                    [*labels, plugin, f"{timing.solved}/{count}", *_milliseconds(timing)]
                    for plugin, timing in loop.items()
                ]
    header = ["plant", "horizon", "start", "solver", "solved", "first ms", "mean ms", "worst ms"]
    notes = [
        "A step is solved if the solver succeeds at no more than Ipopt's cost.",
        "The mean and the worst leave out the first step. Ratios are geometric means over loops.",
        *(_ratios(loops, peer) for peer in loops[0] if peer != "regqn"),
    ]
    return "\n".join([format_table(header, rows), "", *notes])


def _milliseconds(timing: Timing) -> list[str]:
    figures = timing.first, timing.later.mean(), timing.later.max()
    return [f"{1e3 * seconds:.2f}" for seconds in figures]


def _ratios(loops: Sequence[dict[str, Timing]], peer: str) -> str:
    pairs = [(loop["regqn"].later, loop[peer].later) for loop in loops]
    mean = geometric_mean(ours.mean() / theirs.mean() for ours, theirs in pairs)
    worst = geometric_mean(ours.max() / theirs.max() for ours, theirs in pairs)
    return f"regqn's time over {peer}'s: {mean:.2f} for the mean step, {worst:.2f} for the worst."

"""Predictive control of a chain of masses and springs, re-solved at every step by single shooting.

Successive problems have nearly the same curvature. With the option `warm_start`, the solver keeps
what it has learnt of it, and so needs fewer evaluations.
"""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import casadi
import numpy as np

import regqn  # noqa: F401  (registers the solver)
from regqn_backend.problem import Matrix
from regqn_models.arguments import add_plot, at_least
from regqn_models.examples.plugin_check import require_plugin
from regqn_models.pictures import figure

MASSES, HORIZON, INTERVAL, LARGEST_FORCE = 3, 30, 0.25, 0.5


class History(NamedTuple):
    """A row for each step of the closed loop."""

    positions: Matrix
    forces: list[float]
    evaluations: list[int]


def dynamics() -> casadi.Function:
    """One interval of a chain with stiffening springs, held at one end and pushed at the other."""
    position, velocity = casadi.SX.sym("q", MASSES), casadi.SX.sym("v", MASSES)
    force = casadi.SX.sym("u")
    stretch = casadi.diff(casadi.vertcat(0, position))
    tension = stretch + 0.5 * stretch**3
    next_velocity = velocity + INTERVAL * casadi.diff(casadi.vertcat(tension, force))
    following = casadi.vertcat(position + INTERVAL * next_velocity, next_velocity)
    return casadi.Function("step", [casadi.vertcat(position, velocity), force], [following])


def shooting_problem(step: casadi.Function) -> dict[str, casadi.SX]:
    """The forces are the only variables; the current state is the parameter."""
    forces, current = casadi.SX.sym("u", HORIZON), casadi.SX.sym("state", 2 * MASSES)
    states = step.mapaccum(HORIZON)(current, forces.T)
    return {"x": forces, "p": current, "f": casadi.sumsqr(states) + 0.1 * casadi.sumsqr(forces)}


def run_loop(steps: int, warm_start: bool) -> History:
    step = dynamics()
    # A warm start saves most when the memory holds the pairs of several solves.
    settings = {"warm_start": warm_start, "memory": 3 * HORIZON, "print_level": 0}
    options = {"regqn": settings, "print_time": False, "error_on_fail": True}
    solver = casadi.nlpsol("controller", "regqn", shooting_problem(step), options)
    gusts = 0.01 * np.random.default_rng(0).standard_normal((steps, 2 * MASSES))
    state, plan = np.r_[np.linspace(0.4, 1.2, MASSES), np.zeros(MASSES)], np.zeros(HORIZON)
    history = History(np.empty((steps, MASSES)), [], [])
    for index, gust in enumerate(gusts):
        plan = solver(x0=plan, p=state, lbx=-LARGEST_FORCE, ubx=LARGEST_FORCE)["x"].full().ravel()
        history.positions[index] = state[:MASSES]
        history.forces.append(plan[0])
        history.evaluations.append(solver.stats()["n_call_nlp_f"])
        state = step(state, plan[0]).full().ravel() + gust
        plan = np.r_[plan[1:], plan[-1]]  # both loops start from the last plan, shifted
    return history


def draw(cold: History, warm: History, path: Path) -> None:
    with figure(path, width=9, height=3.2) as canvas:
        motion, work = canvas.subplots(1, 2)
        motion.plot(warm.positions, label=[f"mass {k + 1}" for k in range(MASSES)])
        motion.step(range(len(warm.forces)), warm.forces, "k", where="post", label="force")
        motion.set(xlabel="step", ylabel="position, force")
        work.plot(cold.evaluations, label="warm_start off")
        work.plot(warm.evaluations, label="warm_start on")
        work.set(xlabel="step", ylabel="evaluations", ylim=(0, None))
        motion.legend()
        work.legend()


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=at_least(2), default=100, help="solves in the loop")
    add_plot(parser, "the motion and the work")
    arguments = parser.parse_args(argv)
    require_plugin()

    cold, warm = (run_loop(arguments.steps, warm_start) for warm_start in (False, True))
    before, after = sum(cold.evaluations), sum(warm.evaluations)
    print(f"{arguments.steps} solves with {HORIZON} bounded inputs each.")
    print(f"The last mass moved from {warm.positions[0, -1]:.3f} to {warm.positions[-1, -1]:.3f}.")
    print(f"Evaluations: {before} without warm_start and {after} with it ({after / before:.0%}).")
    if arguments.plot:
        draw(cold, warm, arguments.plot)


if __name__ == "__main__":
    main()

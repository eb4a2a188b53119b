"""Three plants for model predictive control, and their transcription into an NLP."""

from collections.abc import Callable
from typing import Any, NamedTuple

import casadi
import numpy as np
from casadi import cos, sin, sumsqr, tan

_FREE = np.inf
_HOVER = 9.81 / 4  # a rotor's thrust, for a mass of 1


class Plant(NamedTuple):
    rate: Callable[[Any, Any], Any]  # of a state and a control
    cost: Callable[[Any, Any, Any], Any]  # of a state, a control and the set point
    start: list[float]
    rest: list[float]  # the control that holds it still
    state_bounds: list[tuple[float, float]]
    control_bounds: list[tuple[float, float]]
    horizon: int
    period: float  # seconds
    set_point: Callable[[int], float]  # at each step of the loop
    clearance: Callable[[Any], Any] | None = None  # from an obstacle, at least 0


class Transcription(NamedTuple):
    """The parameters are the present state and the set point."""

    nlp: dict[str, casadi.SX]
    bounds: dict[str, casadi.DM]
    advance: casadi.Function  # the state one period later


def _cart_rate(x: Any, u: Any) -> Any:
    """The state is the cart's position, the pendulum's angle from upright, and their rates."""
    sine, cosine = sin(x[1]), cos(x[1])
    push, inertia = u[0] - 0.12 * sine * x[3] ** 2, 1 + 0.2 * sine * sine
    forward = (push + 1.962 * cosine * sine) / inertia
    return casadi.vertcat(x[2], x[3], forward, (push * cosine + 11.772 * sine) / (0.6 * inertia))


def _car_rate(x: Any, u: Any) -> Any:
    """The state is the position, the heading, the speed and the steering angle."""
    return casadi.vertcat(x[3] * cos(x[2]), x[3] * sin(x[2]), x[3] * tan(x[4]) / 2.7, u)


def _drone_rate(x: Any, u: Any) -> Any:
    """The state is the position, Euler's angles, the velocity and the angular velocity."""
    roll, pitch, yaw, spin, inertia = x[3], x[4], x[5], x[9:], casadi.DM([0.01, 0.01, 0.02])
    lean, turn = cos(roll) * sin(pitch), sin(roll) * spin[1] + cos(roll) * spin[2]
    up = casadi.vertcat(
        lean * cos(yaw) + sin(roll) * sin(yaw),
        lean * sin(yaw) - sin(roll) * cos(yaw),
        cos(roll) * cos(pitch),
    )
    angle_rates = casadi.vertcat(
        spin[0] + turn * tan(pitch), cos(roll) * spin[1] - sin(roll) * spin[2], turn / cos(pitch)
    )
    torque = casadi.vertcat(
        0.2 * (u[1] - u[3]), 0.2 * (u[2] - u[0]), 0.02 * (u[0] - u[1] + u[2] - u[3])
    )
    acceleration = casadi.sum1(u) * up - casadi.DM([0, 0, 9.81])
    spin_rate = (torque - casadi.cross(spin, inertia * spin)) / inertia
    return casadi.vertcat(x[6:9], angle_rates, acceleration, spin_rate)


def _cart_cost(x: Any, u: Any, position: Any) -> Any:
    return 10 * (x[0] - position) ** 2 + 10 * x[1] ** 2 + 0.1 * sumsqr(x[2:]) + 0.02 * u[0] ** 2


def _car_cost(x: Any, u: Any, speed: Any) -> Any:
    return sumsqr(x[1:3]) + (x[3] - speed) ** 2 + 0.5 * u[0] ** 2 + 5 * u[1] ** 2


def _drone_cost(x: Any, u: Any, distance: Any) -> Any:
    miss = x[:3] - distance * casadi.DM([1, -0.5, 0.5])
    return 10 * sumsqr(miss) + sumsqr(x[3:9]) + 0.1 * sumsqr(x[9:]) + 0.3 * sumsqr(u - _HOVER)


def _within(*sizes: float) -> list[tuple[float, float]]:
    return [(-size, size) for size in sizes]


PLANTS = {
    "cart": Plant(
        _cart_rate,
        _cart_cost,
        start=[0, 0.5, 0, 0],
        rest=[0],
        state_bounds=_within(1.5, 9, 9, 20),
        control_bounds=_within(15),
        horizon=20,
        period=0.05,
        set_point=lambda step: 1.2 * (step >= 20) - 2 * (step >= 45),
    ),
    "car": Plant(
        _car_rate,
        _car_cost,
        start=[0, 0.3, 0, 5, 0],
        rest=[0, 0],
        state_bounds=[*_within(_FREE, 4, 2), (0, 15), (-0.5, 0.5)],
        control_bounds=[(-4, 2), (-0.6, 0.6)],
        horizon=40,
        period=0.1,
        set_point=lambda step: 9.0,
        clearance=lambda x: ((x[0] - 40) / 4) ** 2 + ((x[1] + 1) / 2) ** 2 - 1,
    ),
    "drone": Plant(
        _drone_rate,
        _drone_cost,
        start=[0] * 12,
        rest=[_HOVER] * 4,
        state_bounds=_within(*[_FREE] * 3, 0.6, 0.6, 3, *[2.5] * 3, *[_FREE] * 3),
        control_bounds=[(0, 5)] * 4,
        horizon=30,
        period=0.04,
        set_point=lambda step: float(step < 35),
    ),
}


def _runge_kutta_step(plant: Plant) -> casadi.Function:
    x, u = casadi.SX.sym("x", len(plant.start)), casadi.SX.sym("u", len(plant.rest))
    slopes = [plant.rate(x, u)]
    for share in (0.5, 0.5, 1):
        slopes.append(plant.rate(x + share * plant.period * slopes[-1], u))
    change = plant.period / 6 * casadi.horzcat(*slopes) @ casadi.DM([1, 2, 2, 1])
    return casadi.Function("advance", [x, u], [x + change])


def transcribe(plant: Plant) -> Transcription:
    """Multiple shooting, with the variables and the rows in the order that fatrop asks for."""
    size, advance = len(plant.start), _runge_kutta_step(plant)
    states = [casadi.SX.sym("x", size) for _ in range(plant.horizon + 1)]
    parameters = casadi.SX.sym("p", size + 1)
    variables, limits, rows, cost = [], [], [], 0
    upper: list[float] = []
    for stage, state in enumerate(states):
        control = casadi.DM(plant.rest)
        variables.append(state)
        # Noise may have pushed the first states out of bounds, and no control brings them back.
        limits += plant.state_bounds if stage > 1 else _within(*[_FREE] * size)
        if stage < plant.horizon:
            variables.append(control := casadi.SX.sym("u", len(plant.rest)))
            limits += plant.control_bounds
            rows.append(states[stage + 1] - advance(state, control))
            upper += [0] * size
        if stage == 0:
            rows.append(state - parameters[:-1])
            upper += [0] * size
        if plant.clearance and stage > 2:
            rows.append(plant.clearance(state))
            upper.append(_FREE)
        cost += plant.cost(state, control, parameters[-1]) * (5 if stage == plant.horizon else 1)
    nlp = {"x": casadi.vertcat(*variables), "p": parameters, "f": cost, "g": casadi.vertcat(*rows)}
    lowest, highest = zip(*limits, strict=True)
    bounds = {"lbx": lowest, "ubx": highest, "lbg": 0, "ubg": upper}
    return Transcription(nlp, {name: casadi.DM(side) for name, side in bounds.items()}, advance)

"""Large Pyomo models, of the kinds in COPS and in Mittelmann's benchmark."""

from collections.abc import Callable
from math import pi
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar


def beam(n: int = 5000) -> pyo.ConcreteModel:
    """An elastic beam under load, by the trapezoidal rule."""
    m, h = pyo.ConcreteModel(), 1 / n
    nodes, cells = range(n + 1), range(n)
    m.angle = pyo.Var(nodes, bounds=(-1, 1), initialize=lambda m, i: 0.05 * np.cos(i * h))
    m.sag = pyo.Var(nodes, bounds=(-0.05, 0.05), initialize=lambda m, i: 0.05 * np.cos(i * h))
    m.bend = pyo.Var(nodes, initialize=0.01)
    for end in (0, n):
        m.angle[end].fix(0)
        m.sag[end].fix(0)
    m.energy = pyo.Objective(
        expr=h
        / 2
        * sum(m.bend[j] ** 2 + 350 * pyo.cos(m.angle[j]) for i in cells for j in (i, i + 1))
    )
    m.rise = pyo.Constraint(
        cells,
        rule=lambda m, i: (
            m.sag[i + 1] - m.sag[i] == h / 2 * (pyo.sin(m.angle[i + 1]) + pyo.sin(m.angle[i]))
        ),
    )
    m.turn = pyo.Constraint(
        cells, rule=lambda m, i: m.angle[i + 1] - m.angle[i] == h / 2 * (m.bend[i + 1] + m.bend[i])
    )
    return m


def rocket(n: int = 1600) -> pyo.ConcreteModel:
    """Goddard's rocket, with a free final time."""
    m, nodes = pyo.ConcreteModel(), range(n + 1)
    m.step = pyo.Var(bounds=(0, None), initialize=1 / n)
    m.speed = pyo.Var(nodes, bounds=(0, None), initialize=lambda m, i: i / n * (1 - i / n))
    m.height = pyo.Var(nodes, bounds=(1, None), initialize=1)
    m.mass = pyo.Var(nodes, bounds=(0.6, 1), initialize=lambda m, i: 1 - 0.4 * i / n)
    m.thrust = pyo.Var(nodes, bounds=(0, 3.5), initialize=1.75)
    m.drag = pyo.Expression(
        nodes, rule=lambda m, i: 310 * m.speed[i] ** 2 * pyo.exp(-500 * (m.height[i] - 1))
    )
    rates = {
        "height": lambda i: m.speed[i],
        "speed": lambda i: (m.thrust[i] - m.drag[i]) / m.mass[i] - 1 / m.height[i] ** 2,
        "mass": lambda i: -2 * m.thrust[i],
    }

    def trapezoid(m: pyo.ConcreteModel, name: str, i: int) -> Any:
        state = m.component(name)
        return state[i + 1] == state[i] + m.step / 2 * (rates[name](i) + rates[name](i + 1))

    m.motion = pyo.Constraint(list(rates), range(n), rule=trapezoid)
    for variable, value in ((m.height[0], 1), (m.speed[0], 0), (m.mass[0], 1), (m.mass[n], 0.6)):
        variable.fix(value)
    m.summit = pyo.Objective(expr=m.height[n], sense=pyo.maximize)
    return m


def boundary_control(n: int = 100) -> pyo.ConcreteModel:
    """Heat a plate from its edge, with a cap on its temperature."""
    m, h = pyo.ConcreteModel(), 1 / (n + 1)
    inner = range(1, n + 1)
    inside = [(i, j) for i in inner for j in inner]
    edge = [pair for k in inner for pair in ((0, k), (n + 1, k), (k, 0), (k, n + 1))]
    m.y = pyo.Var(
        inside + edge, bounds=lambda m, i, j: (0, 10 if {i, j} & {0, n + 1} else 3.5), initialize=1
    )
    m.poisson = pyo.Constraint(
        inside,
        rule=lambda m, i, j: (
            4 * m.y[i, j] - m.y[i - 1, j] - m.y[i + 1, j] - m.y[i, j - 1] - m.y[i, j + 1]
            == 20 * h * h
        ),
    )
    misses = sum(
        (m.y[i, j] - 3 - 5 * i * h * (i * h - 1) * j * h * (j * h - 1)) ** 2 for i, j in inside
    )
    m.cost = pyo.Objective(expr=h * h / 2 * misses + 0.005 * h * sum(m.y[k] ** 2 for k in edge))
    return m


def electrons(n: int = 80) -> pyo.ConcreteModel:
    """Charges on a sphere: the Hessian is full."""
    m, start = pyo.ConcreteModel(), np.random.default_rng(1).normal(size=(n, 3))
    start /= np.linalg.norm(start, axis=1, keepdims=True)
    m.x = pyo.Var(range(n), range(3), initialize=lambda m, i, k: start[i, k])
    m.sphere = pyo.Constraint(
        range(n), rule=lambda m, i: sum(m.x[i, k] ** 2 for k in range(3)) == 1
    )
    m.energy = pyo.Objective(
        expr=sum(
            1 / pyo.sqrt(sum((m.x[i, k] - m.x[j, k]) ** 2 for k in range(3)))
            for i in range(n)
            for j in range(i)
        )
    )
    return m


def kinetics_fit(experiments: int = 30) -> pyo.ConcreteModel:
    """Arrhenius parameters of A -> B -> C, from experiments that pyomo.dae collocates."""
    m, noise = pyo.ConcreteModel(), np.random.default_rng(2)
    times, m.runs = [k / 10 for k in range(11)], pyo.RangeSet(0, experiments - 1)
    coldness = np.linspace(-0.4, 0.4, experiments)
    m.t = ContinuousSet(initialize=times)
    m.log_rate = pyo.Var([0, 1], bounds=(-3, 4), initialize=0.2)
    m.barrier = pyo.Var([0, 1], bounds=(0, 10), initialize=1)
    m.c = pyo.Var(m.runs, [0, 1], m.t, initialize=0.5)
    m.dc = DerivativeVar(m.c, wrt=m.t)

    def balance(m: pyo.ConcreteModel, run: int, species: int, t: float) -> Any:
        rate = [
            pyo.exp(m.log_rate[k] - m.barrier[k] * coldness[run]) * m.c[run, k, t] for k in (0, 1)
        ]
        return m.dc[run, species, t] == (rate[0] - rate[1] if species else -rate[0])

    m.balance = pyo.Constraint(m.runs, [0, 1], m.t, rule=balance)
    misses = []
    for run in m.runs:
        m.c[run, 0, 0].fix(1)
        m.c[run, 1, 0].fix(0)
        a, b = 5 * np.exp(-2 * coldness[run]), np.exp(-3 * coldness[run])
        for t in times[1:]:
            truth = np.exp(-a * t), a / (b - a) * (np.exp(-a * t) - np.exp(-b * t))
            misses += [(m.c[run, k, t] - truth[k] - noise.normal(0, 0.01)) ** 2 for k in (0, 1)]
    m.misfit = pyo.Objective(expr=sum(misses))
    pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=20, ncp=3)
    return m


def dispatch(units: int = 60, hours: int = 168) -> pyo.ConcreteModel:
    """A week of generation with ramps and losses: mostly linear constraints."""
    m, draw = pyo.ConcreteModel(), np.random.default_rng(3)
    size, price = draw.uniform(50, 400, units), draw.uniform(12, 45, units)
    curve = draw.uniform(0.002, 0.02, units)
    m.power = pyo.Var(range(units), range(hours), bounds=lambda m, u, t: (0.15 * size[u], size[u]))
    m.demand = pyo.Constraint(
        range(hours),
        rule=lambda m, t: (
            sum(m.power[u, t] - 5e-5 * m.power[u, t] ** 2 for u in range(units))
            >= size.sum() * (0.6 + 0.25 * np.sin(2 * pi * t / 24))
        ),
    )
    m.ramp = pyo.Constraint(
        range(units),
        range(1, hours),
        rule=lambda m, u, t: (-0.12 * size[u], m.power[u, t] - m.power[u, t - 1], 0.12 * size[u]),
    )
    m.cost = pyo.Objective(
        expr=sum(price[u] * x + curve[u] * x**2 for (u, _), x in m.power.items())
    )
    return m


def scenarios(count: int = 1000) -> pyo.ConcreteModel:
    """One reactor design for many feeds: a block for each, joined by two variables."""
    m, draw = pyo.ConcreteModel(), np.random.default_rng(4)
    feed, flow = draw.uniform(8, 12, count), draw.uniform(0.8, 1.2, count)
    m.volume = pyo.Var(bounds=(0.1, 50), initialize=5)
    m.area = pyo.Var(bounds=(0.1, 50), initialize=5)

    def reactor(b: pyo.Block, s: int) -> None:
        b.left = pyo.Var(bounds=(0, 0.2 * feed[s]), initialize=1)
        b.kelvin = pyo.Var(bounds=(300, 390), initialize=350)
        b.coolant = pyo.Var(bounds=(285, 380), initialize=320)
        b.rate = pyo.Var(bounds=(0, None), initialize=1)
        b.law = pyo.Constraint(expr=b.rate == 2e5 * pyo.exp(-4500 / b.kelvin) * b.left)
        b.moles = pyo.Constraint(expr=flow[s] * (feed[s] - b.left) == m.volume * b.rate)
        b.heat = pyo.Constraint(
            expr=18 * m.volume * b.rate
            == flow[s] * (b.kelvin - 300) + 0.4 * m.area * (b.kelvin - b.coolant)
        )

    m.case = pyo.Block(range(count), rule=reactor)
    running = sum(0.002 * (380 - b.coolant) ** 2 + 3 * b.left for b in m.case.values()) / count
    m.cost = pyo.Objective(expr=6 * m.volume**0.7 + 4 * m.area**0.6 + running)
    return m


def quadratic_constraints(n: int = 1000, count: int = 400) -> pyo.ConcreteModel:
    """A convex QCQP with a random sparse pattern, whose factors fill in."""
    m, draw = pyo.ConcreteModel(), np.random.default_rng(5)
    m.x = pyo.Var(range(n), initialize=0)

    def form(size: int) -> Any:
        return sum(draw.normal() * m.x[int(j)] for j in draw.choice(n, size, replace=False))

    m.balls = pyo.Constraint(
        range(count), rule=lambda m, k: form(4) ** 2 + form(4) ** 2 + form(6) <= 1
    )
    m.planes = pyo.Constraint(range(count // 4), rule=lambda m, k: form(8) == 0)
    m.distance = pyo.Objective(expr=sum((x - draw.normal()) ** 2 for x in m.x.values()))
    return m


def column(trays: int = 30, elements: int = 30) -> pyo.ConcreteModel:
    """Move a binary distillation column to a purer top product by its reflux."""
    m, middle = pyo.ConcreteModel(), trays // 2
    m.stages, m.t = pyo.RangeSet(0, trays + 1), ContinuousSet(bounds=(0, 60))
    m.x = pyo.Var(
        m.stages, m.t, bounds=(0, 1), initialize=lambda m, k, t: 0.9 - 0.8 * k / (trays + 1)
    )
    m.y = pyo.Var(m.stages, m.t, initialize=0.5)
    m.reflux = pyo.Var(m.t, bounds=(0.2, 1.5), initialize=0.6)
    m.dx = DerivativeVar(m.x, wrt=m.t)
    m.equilibrium = pyo.Constraint(
        m.stages, m.t, rule=lambda m, k, t: m.y[k, t] * (1 + 0.6 * m.x[k, t]) == 1.6 * m.x[k, t]
    )

    def balance(m: pyo.ConcreteModel, k: int, t: float) -> Any:
        vapour = m.reflux[t] + 0.2
        above, below = (m.reflux[t] + 0.4 * (j >= middle) for j in (k - 1, k))  # liquid flows
        if k == 0:
            return 0.5 * m.dx[k, t] == vapour * (m.y[1, t] - m.x[0, t])
        if k == trays + 1:
            return m.dx[k, t] == below * m.x[k - 1, t] - 0.2 * m.x[k, t] - vapour * m.y[k, t]
        down = above * m.x[k - 1, t] - below * m.x[k, t]
        return 0.25 * m.dx[k, t] == down + vapour * (m.y[k + 1, t] - m.y[k, t]) + 0.2 * (
            k == middle
        )

    m.balance = pyo.Constraint(m.stages, m.t, rule=balance)
    pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=elements, ncp=3)
    m.x[:, 0].fix()
    m.miss = pyo.Objective(
        expr=sum(1000 * (m.x[0, t] - 0.95) ** 2 + (m.reflux[t] - 0.6) ** 2 for t in m.t)
    )
    return m


def network_fit(samples: int = 400, width: int = 6) -> pyo.ConcreteModel:
    """A one-layer network with a cap on its weights: few variables in long expressions."""
    m, draw = pyo.ConcreteModel(), np.random.default_rng(6)
    inputs = draw.uniform(-1, 1, (samples, 3))
    targets = np.sin(2 * inputs[:, 0]) + inputs[:, 1] * inputs[:, 2] + draw.normal(0, 0.05, samples)
    m.w = pyo.Var(range(width), range(5), initialize=lambda m, j, k: draw.normal(0, 0.5))

    def output(row: np.ndarray) -> Any:
        return sum(
            m.w[j, 4] * pyo.tanh(m.w[j, 3] + sum(m.w[j, k] * row[k] for k in range(3)))
            for j in range(width)
        )

    m.cap = pyo.Constraint(expr=sum(w**2 for w in m.w.values()) <= 20)
    m.misfit = pyo.Objective(
        expr=sum((output(row) - y) ** 2 for row, y in zip(inputs, targets, strict=True))
    )
    return m


MODELS: dict[str, Callable[[], pyo.ConcreteModel]] = {
    build.__name__: build
    for build in (
        beam,
        rocket,
        boundary_control,
        electrons,
        kinetics_fit,
        dispatch,
        scenarios,
        quadratic_constraints,
        column,
        network_fit,
    )
}

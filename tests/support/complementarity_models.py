"""Models with complementarity. Each function gives one, and pairs of an expression and its answer.

Those named after an author are in Leyffer's collection MacMPEC, which gives their optima.
"""

import numpy as np
import pyomo.environ as pyo
from pyomo.mpec import ComplementarityList, complements
from scipy.optimize import brentq


def program(size, objective, conditions, start=0.0, lower=()):
    """`objective` and `conditions` are functions of the variables."""
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(size), initialize=dict(enumerate(np.resize(start, size).tolist())))
    for variable, bound in zip(model.x.values(), lower, strict=False):
        variable.setlb(bound)
    model.cost = pyo.Objective(expr=objective(*model.x.values()))
    model.either = ComplementarityList()
    for first, second in conditions(*model.x.values()):
        model.either.add(complements(first, second))
    return model


def two_sides(objective, start=0.0):
    return program(2, objective, lambda x, y: [(x >= 0, y >= 0)], start)


def _least(model, optimum):
    return model, [(model.cost, optimum)]


def bard1():
    """A bilevel program, with the follower's optimality conditions."""
    model = program(
        5,
        lambda x, y, *_: (x - 5) ** 2 + (2 * y + 1) ** 2,
        lambda x, y, a, b, c: [
            (3 * x - y - 3 >= 0, a >= 0),
            (-x + 0.5 * y + 4 >= 0, b >= 0),
            (-x - y + 7 >= 0, c >= 0),
        ],
        lower=(0, 0),
    )
    x, y, a, b, c = model.x.values()
    model.follower = pyo.Constraint(expr=2 * (y - 1) - 1.5 * x + a - 0.5 * b + c == 0)
    return _least(model, 17)


def stackelberg():
    """A leader and a follower who sell into one market."""
    model = program(
        3,
        lambda x, y, _: 0.5 * x**2 + 0.5 * x * y - 95 * x,
        lambda x, y, price: [(y >= 0, price >= 0)],
        lower=(0,),
    )
    x, y, price = model.x.values()
    x.setub(200)
    model.follower = pyo.Constraint(expr=2 * y + 0.5 * x - 100 - price == 0)
    return model, [(x, 280 / 3), (y, 80 / 3)]


def gauvin():
    model = program(
        3,
        lambda x, y, u: x**2 + (y - 10) ** 2,
        lambda x, y, u: [(4 * (x + 2 * y - 30) + u >= 0, y >= 0), (20 - x - y >= 0, u >= 0)],
        start=(7.5, 0, 1),
        lower=(0,),
    )
    model.x[0].setub(15)
    return _least(model, 20)


def outrata31():
    def conditions(a, b, c, d, y):
        return [
            ((1 + 0.2 * y) * a - (3 + 1.333 * y) - 0.333 * c + 2 * a * d >= 0, a >= 0),
            ((1 + 0.1 * y) * b - y + c + 2 * b * d >= 0, b >= 0),
            (0.333 * a - b + 1 - 0.1 * y >= 0, c >= 0),
            (9 + 0.1 * y - a**2 - b**2 >= 0, d >= 0),
        ]

    model = program(5, lambda a, b, *_: ((a - 3) ** 2 + (b - 4) ** 2) / 2, conditions)
    model.x[4].bounds = 0, 10
    return _least(model, 3.2077)


def ralph1():
    """Its solution is not strongly stationary."""
    model = program(2, lambda x, y: 2 * x - y, lambda x, y: [(y >= 0, y - x >= 0)], lower=(0,))
    return _least(model, 0)


def ralph2():
    """A small penalty leaves it unbounded."""
    return _least(two_sides(lambda x, y: x**2 + y**2 - 4 * x * y, start=1), 0)


def scholtes3():
    """The origin is stationary for the penalty's limit, and is a maximum."""
    return _least(two_sides(lambda x, y: ((x - 1) ** 2 + (y - 1) ** 2) / 2, start=1e-4), 0.5)


def scholtes4():
    """No penalty is exact."""
    model = program(3, lambda x, y, z: x + y - z, lambda x, y, z: [(x >= 0, y >= 0)], (0, 1, 0))
    model.below = pyo.Constraint([0, 1], rule=lambda m, i: m.x[2] <= 4 * m.x[i])
    return _least(model, 0)


def scale4():
    return _least(two_sides(lambda x, y: (100 * x - 1) ** 2 + (100 * y - 1) ** 2), 1)


def scale5():
    return _least(two_sides(lambda x, y: 100 * (x - 1) ** 2 + 100 * (y - 1) ** 2), 100)


def friction(steps=20):
    """A pushed block that sticks, slides, stops and slides back, by the implicit Euler method."""
    step, most = 0.25, 1.0
    pushes = [2.2 * np.sin(6.5 * k / steps) for k in range(steps)]
    model = pyo.ConcreteModel()
    model.speed = pyo.Var(range(steps), initialize=0)
    model.drag = pyo.Var(range(steps), initialize=0)
    model.motion, model.coulomb = pyo.ConstraintList(), ComplementarityList()
    answers, before, speed = [], 0.0, 0.0
    for k, push in enumerate(pushes):
        model.motion.add(model.speed[k] == before + step * (push + model.drag[k]))
        model.coulomb.add(complements(pyo.inequality(-most, model.drag[k], most), model.speed[k]))
        free = speed + step * push
        before, speed = model.speed[k], np.sign(free) * max(abs(free) - step * most, 0)
        answers.append((before, speed))
    return model, answers


def flash(temperature=360.0):
    """A flash drum whose vapour or liquid may vanish. `shift` relaxes the equilibrium then."""
    feed = np.array([0.3, 0.3, 0.4])
    ratios = np.exp(
        np.array([3400.0, 3800, 4200]) * (1 / np.array([330, 360, 390]) - 1 / temperature)
    )
    model = pyo.ConcreteModel()
    model.vapour, model.shift = pyo.Var(initialize=0.5), pyo.Var(initialize=1)
    model.x = pyo.Var(range(3), initialize=1 / 3, bounds=(0, 1))
    y = [model.shift * ratio * model.x[i] for i, ratio in enumerate(ratios)]
    model.balance = pyo.Constraint(
        range(3), rule=lambda m, i: m.vapour * y[i] + (1 - m.vapour) * m.x[i] == feed[i]
    )
    model.closure = pyo.Constraint(expr=sum(y) == sum(model.x.values()))
    model.phases = ComplementarityList()
    model.phases.add(complements(pyo.inequality(0, model.vapour, 1), model.shift - 1))

    def rachford_rice(share):
        return feed @ ((ratios - 1) / (1 + share * (ratios - 1)))

    if rachford_rice(0) * rachford_rice(1) < 0:
        return model, [(model.vapour, brentq(rachford_rice, 0, 1))]
    return model, [(model.vapour, float(rachford_rice(1) > 0))]


def subcooled():
    return flash(320.0)


def superheated():
    return flash(400.0)


MODELS = [
    *(bard1, stackelberg, gauvin, outrata31, ralph1, ralph2, scholtes3, scholtes4, scale4, scale5),
    *(friction, flash, subcooled, superheated),
]

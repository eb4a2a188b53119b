"""Small Pyomo models, and random expressions, for the tests of both front ends."""

import math
import random

import pyomo.environ as pyo

import regqn  # noqa: F401  (registers the solver)
from regqn.pyomo.components import active_components
from regqn.pyomo.exported import Exported
from regqn.pyomo.translation import Translation


def model_of(objective=None, start=None, bounds=None, sense=pyo.minimize):
    """A model with variables x and y, and the objective `cost`, a function of the two."""
    model = pyo.ConcreteModel()
    model.x = pyo.Var(initialize=start, bounds=bounds)
    model.y = pyo.Var(initialize=start)
    if objective is not None:
        model.cost = pyo.Objective(expr=objective(model.x, model.y), sense=sense)
    return model


def rosenbrock():
    return model_of(lambda x, y: (1 - x) ** 2 + 100 * (y - x**2) ** 2, start=-1.2)


def with_imports(model, *names):
    for name in names or ("dual", "rc"):
        model.add_component(name, pyo.Suffix(direction=pyo.Suffix.IMPORT))
    return model


def solve(model, **keywords):
    return pyo.SolverFactory("regqn").solve(model, **keywords)


def solve_optimally(model, solver=None, **keywords):
    results = (solver or pyo.SolverFactory("regqn")).solve(model, **keywords)
    assert pyo.check_optimal_termination(results), results.solver.message
    return results


def translate(model):
    """The backend's problem, and the variables in its order."""
    translation = Translation(*active_components(model))
    return translation.model.problem(translation.data(Exported(()))), translation.variables


# Each is defined for every argument, and takes it into the function's domain.
_UNARY = [
    *(pyo.sin, pyo.cos, pyo.atan, pyo.tanh, pyo.asinh, abs),
    *(lambda e, f=f: f(pyo.sin(e)) for f in (pyo.exp, pyo.tan, pyo.sinh, pyo.cosh)),
    *(lambda e, f=f: f(0.9 * pyo.cos(e)) for f in (pyo.asin, pyo.acos, pyo.atanh)),
    *(lambda e, f=f: f(1.5 + e**2) for f in (pyo.log, pyo.log10, pyo.sqrt, pyo.acosh)),
    *(lambda e, k=k: (2 + pyo.sin(e)) ** k for k in (-2, -1, 0.5, 1.7, 3, 4, 5)),
    lambda e: -e,
    lambda e: 1.5 ** pyo.cos(e),
    lambda e: e + pyo.floor(e + 0.123) - pyo.ceil(e + 0.321),
    lambda e: pyo.Expr_if(e >= 0.11, pyo.sqrt(e) * pyo.log(e), e),
]
_BINARY = [
    lambda a, b: a + b,
    lambda a, b: a - b,
    lambda a, b: a * b,
    lambda a, b: 2 * a - 3 * b + 0.5,
    lambda a, b: a / (2 + pyo.cos(b)),
    lambda a, b: (2 + pyo.sin(a)) ** pyo.cos(b),
    lambda a, b: pyo.Expr_if(a <= b + 0.017, pyo.log(b - a + 0.02), pyo.sqrt(a - b)),
    # Pyomo's .nl writer fails on a range that holds no variable.
    lambda a, b: (
        pyo.Expr_if(pyo.inequality(-0.91, a, 0.93), pyo.asin(a), b)
        if pyo.is_potentially_variable(a)
        else b
    ),
]


def random_model(seed, rows=4):
    """Expressions that share nodes, over free and fixed variables, Params and Expressions."""
    generator = random.Random(seed)
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(6), initialize=lambda _, i: generator.uniform(-2, 2))
    model.x[5].fix()
    model.p = pyo.Param(range(2), initialize=lambda _, i: generator.uniform(-2, 2), mutable=True)
    model.named = pyo.Expression(pyo.Any)
    pool = [*model.x.values(), *model.p.values()]
    for index in range(generator.randint(10, 40)):
        if generator.random() < 0.5:
            made = generator.choice(_UNARY)(generator.choice(pool))
        else:
            made = generator.choice(_BINARY)(*generator.sample(pool, 2))
        if generator.random() < 0.2:
            model.named[index] = made
            made = model.named[index]
        pool.append(made)
    model.cost = pyo.Objective(expr=model.x[0] + sum(generator.sample(pool, 5)))
    model.general = pyo.ConstraintList()
    for _ in range(rows):
        model.general.add(model.x[1] + sum(generator.sample(pool, 2)) <= 1)
    return model


def value_and_slopes(expression, variables):
    """The chain rule over Pyomo's own operations, entering only the branches that are taken."""
    known = {id(variable): (variable.value, {id(variable): 1.0}) for variable in variables}

    def visit(node):
        if id(node) not in known:
            known[id(node)] = compute(node)
        return known[id(node)]

    def compute(node):
        if not getattr(node, "is_expression_type", bool)():
            return pyo.value(node), {}
        if node.is_named_expression_type():
            return visit(node.expr)
        if node.getname() == "Expr_if":
            test = node.args[0]
            taken = test._apply_operation([visit(side)[0] for side in test.args])
            return visit(node.args[1 if taken else 2])
        values, inner = zip(*map(visit, node.args), strict=True)
        slopes = {}
        for partial, operand in zip(_partials(node, values), inner, strict=True):
            for key, slope in operand.items():
                slopes[key] = slopes.get(key, 0.0) + partial * slope
        return node._apply_operation(values), slopes

    value, slopes = visit(expression)
    return value, [slopes.get(id(variable), 0.0) for variable in variables]


def _partials(node, values):
    """Central differences of one operation, which is smooth near these values."""
    for place, value in enumerate(values):
        step = 1e-6 * max(1.0, math.fabs(value))
        above, below = (
            node._apply_operation([*values[:place], value + shift, *values[place + 1 :]])
            for shift in (step, -step)
        )
        yield (above - below) / (2 * step)


def wide_sum(size=120):
    """Every row has the mean of all variables, so the translation gives it a variable. x = p."""
    m = pyo.ConcreteModel()
    m.x, m.p = pyo.Var(range(size), initialize=1), pyo.Param(initialize=2.0, mutable=True)
    m.mean = pyo.Expression(expr=sum(m.x.values()) / size)
    m.rows = pyo.Constraint(range(1, size), rule=lambda m, k: m.x[k] == m.mean)
    m.cost = pyo.Objective(expr=sum((x - m.p) ** 2 for x in m.x.values()))
    return m

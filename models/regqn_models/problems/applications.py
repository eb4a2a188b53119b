"""Models of the shapes that engineers bring. Their data are made up, and the same in each run."""

import math

import numpy as np
from numpy.polynomial import polynomial
from scipy.spatial import Delaunay

from regqn_backend.problem import Indices, Matrix
from regqn_models.algebra import Algebra, Terms
from regqn_models.problem import Problem, Rows

_RADAU_TIMES = np.array([0, (4 - 6**0.5) / 10, (4 + 6**0.5) / 10, 1])


def reactor(n: int) -> Problem:
    """Move an exothermic stirred tank to a new steady state without overheating it.

    Radau collocation on [0, 10]. The variables are the concentrations at each element's first
    point, at its second and at its third, then likewise the temperatures, then the coolant flows.
    """
    elements = n // 7
    step, initial = 10 / elements, (0.1367, 0.7293)
    slopes = _differentiation_matrix()

    def split(x: Terms) -> tuple[list[Terms], list[Terms], Terms]:
        parts = _blocks(x, [elements] * 7)
        return parts[:3], parts[3:6], parts[6]

    def cost(x: Terms, op: Algebra) -> Terms:
        concentration, temperature, coolant = split(x)
        misses = 1e6 * (concentration[2] - 0.0944) ** 2 + 2e3 * (temperature[2] - 0.7766) ** 2
        return step * op.sum(misses + 1e-3 * (coolant - 340) ** 2)

    def collocation(x: Terms, op: Algebra) -> Terms:
        concentrations, temperatures, coolant = split(x)
        # An element starts where the one before it ends.
        paths = [
            [op.join(first, points[2][:-1]), *points]
            for first, points in zip(initial, (concentrations, temperatures), strict=True)
        ]
        rows = []
        for concentration, temperature, weights in zip(
            concentrations, temperatures, slopes[1:].tolist(), strict=True
        ):
            reaction = 300 * op.exp(-5 / temperature) * concentration
            cooling = 1.95e-4 * coolant * (temperature - 0.3816)
            rates = (
                (1 - concentration) / 20 - reaction,
                (0.3947 - temperature) / 20 + reaction - cooling,
            )
            for path, rate in zip(paths, rates, strict=True):
                change = sum(point * weight for point, weight in zip(path, weights, strict=True))
                rows.append(change - step * rate)
        return op.join(*rows)

    counts = [3 * elements, 3 * elements, elements]
    start, lower, upper = (
        np.repeat(values, counts) for values in ([*initial, 390], [0, 0.1, 0], [1, 0.778, 500])
    )
    return Problem(start, cost, lower, upper, Rows(collocation, 6 * elements))


def _differentiation_matrix() -> Matrix:
    """From a cubic's values at the Radau times to its slopes there."""
    coefficients = np.linalg.inv(polynomial.polyvander(_RADAU_TIMES, 3))
    return polynomial.polyvander(_RADAU_TIMES, 2) @ polynomial.polyder(coefficients)


def powerflow(n: int) -> Problem:
    """AC optimal power flow on a square grid of buses, with limits on the lines and linear costs.

    The variables are the voltages and angles, the active and reactive flows into each end of each
    line, and the active and reactive output of the generator at every third bus.
    """
    side = math.isqrt(n // 6)
    while sum(_grid_counts(side)) > n:
        side -= 1
    counts, lines, random = _grid_counts(side), _grid_lines(side), np.random.default_rng(side)
    buses, _, ends, _, generators, _ = counts
    here, there = np.r_[lines, lines[:, ::-1]].T
    susceptance = np.tile(10 ** random.uniform(1, 2.7, len(lines)), 2)
    demand, price = random.uniform(0.1, 0.5, buses), random.uniform(1000, 4000, generators)
    line_ends, plants = _members(here, buses), _members(3 * np.arange(generators), buses)

    def network(x: Terms, op: Algebra) -> Terms:
        voltage, angle, active, reactive, active_output, reactive_output = _blocks(x, counts)
        product, shift = voltage[here] * voltage[there], angle[here] - angle[there]
        drop, swing = voltage[here] ** 2 - product * op.cos(shift), product * op.sin(shift)

        def at_buses(values: Terms, members: Indices) -> Terms:
            padded = op.join(values, 0.0)
            return sum(padded[slot] for slot in members)

        return op.join(
            active - (drop / 6 + swing) * susceptance,
            reactive - (drop - swing / 6) * susceptance,
            at_buses(active_output, plants) - at_buses(active, line_ends) - demand,
            at_buses(reactive_output, plants) - at_buses(reactive, line_ends) - demand / 4,
            active**2 + reactive**2,
        )

    start = np.repeat([1.0, 0, 0, 0, 1, 0], counts)
    lower = np.repeat([0.94, -np.inf, -np.inf, -np.inf, 0, -1], counts)
    upper = np.repeat([1.06, np.inf, np.inf, np.inf, 3, 1], counts)
    lower[buses] = upper[buses] = 0  # the reference angle
    kinds = [2 * ends + 2 * buses, ends]  # equations, then limits
    rows = Rows(network, sum(kinds), np.repeat([0, -np.inf], kinds), np.repeat([0.0, 1], kinds))
    return Problem(start, lambda x, op: op.sum(_blocks(x, counts)[4] * price), lower, upper, rows)


def _grid_lines(side: int) -> Indices:
    """The two buses of each line: all links along the rows, and every other one between them."""
    buses = np.arange(side * side)
    along, across = buses[(buses + 1) % side > 0], buses[:-side:2]
    return np.c_[np.r_[along, across], np.r_[along + 1, across + side]]


def _grid_counts(side: int) -> list[int]:
    buses, ends = side * side, 2 * len(_grid_lines(side))
    generators = math.ceil(buses / 3)
    return [buses, buses, ends, ends, generators, generators]


def _members(owners: Indices, groups: int) -> Indices:
    """Column i lists the items that group i owns, and is filled up with len(owners)."""
    order = np.argsort(owners, kind="stable")
    slots = np.arange(owners.size) - np.searchsorted(owners[order], owners[order])
    members = np.full((slots.max() + 1, groups), owners.size)
    members[slots, owners[order]] = order
    return members


def heating(n: int) -> Problem:
    """Steer y to a wave, where −Δy = exp(y) + u on the unit square and y = 0 on its edge.

    The variables are y and then u at the inner nodes of a grid. Both are bounded.
    """
    side = math.isqrt(n // 2)
    nodes, width = side * side, 1 / (side + 1)
    # The edge's nodes all get the index of a zero that is joined to y.
    index = np.pad(np.arange(nodes).reshape(side, side), 1, constant_values=nodes)
    neighbours = index[2:, 1:-1], index[:-2, 1:-1], index[1:-1, 2:], index[1:-1, :-2]
    wave = np.sin(2 * np.pi * width * np.arange(1, side + 1))
    target = np.outer(wave, wave).ravel()

    def cost(x: Terms, op: Algebra) -> Terms:
        return width**2 / 2 * op.sum((x[:nodes] - target) ** 2 + 1e-3 * x[nodes:] ** 2)

    def equation(x: Terms, op: Algebra) -> Terms:
        state, control = x[:nodes], x[nodes:]
        padded = op.join(state, 0.0)
        around = sum(padded[neighbour.ravel()] for neighbour in neighbours)
        return 4 * state - around - width**2 * (op.exp(state) + control)

    lower, upper = np.repeat([-np.inf, -5], nodes), np.repeat([0.06, 5], nodes)
    return Problem(np.zeros(2 * nodes), cost, lower, upper, Rows(equation, nodes))


def flowsheet(n: int) -> Problem:
    """A square system in SI units: two liquids boil off in a train of flash drums, with a recycle.

    The feed joins half of the last drum's liquid, and is brought to its bubble point at 5 bar. The
    drums share 1 MW and let it down to 1 bar. The variables are the liquid's flow, light fraction
    and temperature at the inlet and in each drum, then each drum's vapour flow and light fraction.
    """
    drums = (n - 3) // 5
    counts = [drums + 1] * 3 + [drums] * 2
    pressure = np.linspace(5e5, 1e5, drums + 1)
    feed, heat_capacity, latent_heat = 100.0, 150.0, 32_000.0

    def balances(x: Terms, op: Algebra) -> Terms:
        liquid, fraction, temperature, vapour, vapour_fraction = _blocks(x, counts)
        light = liquid * fraction
        light_pressure = fraction * 101_325 * op.exp(3700 * (1 / 353.2 - 1 / temperature))
        heavy_pressure = (1 - fraction) * 101_325 * op.exp(4000 * (1 / 383.8 - 1 / temperature))
        released = heat_capacity * liquid[:-1] * (temperature[:-1] - temperature[1:])
        return op.join(
            liquid[0] - liquid[-1] / 2 - feed,
            light[0] - light[-1] / 2 - feed / 2,
            liquid[:-1] - liquid[1:] - vapour,
            light[:-1] - light[1:] - vapour * vapour_fraction,
            light_pressure + heavy_pressure - pressure,
            light_pressure[1:] - vapour_fraction * pressure[1:],
            released + 1e6 / drums - latent_heat * vapour,
        )

    start = np.repeat([feed, 0.5, 400, 1, 0.5], counts)
    lower = np.repeat([0.0, 0, 300, 0, 0], counts)
    upper = np.repeat([np.inf, 1, 500, np.inf, 1], counts)
    return Problem(start, lambda x, _: 0 * x[0], lower, upper, Rows(balances, start.size), 0.0)


def springnet(n: int) -> Problem:
    """Stretched springs on a triangular mesh whose nodes are numbered at random, so it has no band.

    The variables are the nodes' first coordinates and then their second. The nodes near the edge
    are pinned, and the others may move by half the mesh's spacing.
    """
    nodes = n // 2
    random = np.random.default_rng(nodes)
    places = random.uniform(size=(nodes, 2))
    mesh = Delaunay(places)
    sides = mesh.simplices[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2)
    here, there = np.unique(np.sort(sides), axis=0).T.astype(int)
    rest = 0.7 * np.linalg.norm(places[here] - places[there], axis=1)
    stiffness = 10 ** random.uniform(0, 3, here.size)

    def energy(x: Terms, op: Algebra) -> Terms:
        squares = sum((x[here + axis] - x[there + axis]) ** 2 for axis in (0, nodes))
        stretch = op.sqrt(squares + 1e-6) - rest  # smooth even where two nodes meet
        return op.sum(stretch**2 * stiffness) + 0.1 * op.sum(x[nodes:])

    play = np.where((np.abs(places - 0.5) > 0.46).any(axis=1), 0, 0.5 / math.sqrt(nodes))
    start = places.T.ravel()
    return Problem(start, energy, start - np.tile(play, 2), start + np.tile(play, 2))


def _blocks(x: Terms, counts: list[int]) -> list[Terms]:
    """x cut into consecutive parts of these lengths."""
    ends = np.cumsum(counts).tolist()
    return [x[end - count : end] for count, end in zip(counts, ends, strict=True)]

"""Ipopt's solution of each engineering model obeys the physics, written in another way."""

import casadi
import numpy as np
import pytest
import scipy.sparse
from scipy.integrate import solve_ivp

import regqn_models
from regqn_models.problems import applications


def solution(name, size):
    nlp, arguments = regqn_models.load(name, size).casadi()
    settings = {"print_level": 0, "sb": "yes", "tol": 1e-10, "bound_relax_factor": 0}
    options = {"ipopt": settings, "print_time": False, "error_on_fail": True}
    return casadi.nlpsol("solver", "ipopt", nlp, options)(**arguments)["x"].full().ravel()


def test_the_reactor_follows_its_differential_equations_up_to_its_temperature_limit():
    def rates(_, state, coolant):
        concentration, temperature = state
        reaction = 300 * np.exp(-5 / temperature) * concentration
        cooling = 1.95e-4 * coolant * (temperature - 0.3816)
        return (1 - concentration) / 20 - reaction, (0.3947 - temperature) / 20 + reaction - cooling

    blocks, state = solution("REACTOR", 7 * 40).reshape(7, 40), [0.1367, 0.7293]
    for element in blocks.T:
        state = solve_ivp(rates, (0, 0.25), state, args=element[6:], rtol=1e-9, atol=1e-12).y[:, -1]
        assert state == pytest.approx(element[[2, 5]], abs=1e-6)
    assert blocks[3:6].max() == pytest.approx(0.778)


def test_the_flows_of_the_grid_obey_ohms_law_and_their_limits():
    side = 6
    counts, lines = applications._grid_counts(side), applications._grid_lines(side)
    x = solution("POWERFLOW", sum(counts))
    voltage, angle, active, reactive, output, _ = np.split(x, np.cumsum(counts)[:-1])
    random = np.random.default_rng(side)
    admittance = np.tile(10 ** random.uniform(1, 2.7, len(lines)), 2) * (1 / 6 - 1j)
    here, there = np.r_[lines, lines[:, ::-1]].T
    phasor = voltage * (np.cos(angle) + 1j * np.sin(angle))  # Wine 8 has no complex exp
    power = phasor[here] * np.conj(admittance * (phasor[here] - phasor[there]))
    assert active + 1j * reactive == pytest.approx(power, abs=1e-8)
    assert np.abs(power).max() == pytest.approx(1)
    surplus = -random.uniform(0.1, 0.5, side**2)
    surplus[::3] += output
    assert np.bincount(here, power.real) == pytest.approx(surplus, abs=1e-8)


def test_the_heated_plate_obeys_its_equation_with_both_bounds_active():
    side = 12
    state, control = solution("HEATING", 2 * side**2).reshape(2, -1)
    line = scipy.sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (side, side)) * (side + 1) ** 2
    assert scipy.sparse.kronsum(line, line) @ state == pytest.approx(np.exp(state) + control)
    assert (state.max(), control.min()) == pytest.approx((0.06, -5), abs=1e-5)


def test_the_flowsheet_is_square_and_what_enters_it_leaves():
    drums = 10
    problem = regqn_models.load("FLOWSHEET", 3 + 5 * drums)
    assert problem.rows.count == problem.size
    x = solution("FLOWSHEET", problem.size)
    liquid, fraction, temperature = x[: -2 * drums].reshape(3, -1)
    vapour, vapour_fraction = x[-2 * drums :].reshape(2, -1)
    assert vapour.sum() + liquid[-1] / 2 == pytest.approx(100)
    assert vapour @ vapour_fraction + liquid[-1] * fraction[-1] / 2 == pytest.approx(50)
    assert (vapour_fraction > fraction[1:]).all()
    assert 353 < temperature[-1] < 384  # between the two boiling points


def test_the_spring_net_is_sparse_and_has_no_band():
    nlp, _ = regqn_models.load("SPRINGNET", 400).casadi()
    rows, columns = np.array(casadi.hessian(nlp["f"], nlp["x"])[0].sparsity().get_triplet()) % 200
    assert rows.size < 15 * 400
    assert np.median(np.abs(rows - columns)) > 30

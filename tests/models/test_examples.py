import re
import subprocess
import sys

import casadi
import numpy as np
import pytest
import scipy.optimize
import scipy.stats

import regqn_models
from regqn_models.examples import control, deblur, likelihood, obstacle, sweep, topology, tour
from support.platforms import IS_WINE


def area_by_ipopt(side, height=0.4):
    """The same film, with each triangle's area taken from a cross product."""
    lower, upper = obstacle.bounds(side, height)
    z, width = casadi.SX.sym("z", side * side), 1 / (side - 1)

    def node(i, j):
        return casadi.vertcat(i * width, j * width, z[i * side + j])

    area = sum(
        casadi.norm_2(casadi.cross(node(i + 1, j) - corner, node(i, j + 1) - corner)) / 2
        for i, j in np.ndindex(side - 1, side - 1)
        for corner in (node(i, j), node(i + 1, j + 1))
    )
    options = {"ipopt": {"print_level": 0, "sb": "yes", "tol": 1e-10}, "print_time": False}
    solver = casadi.nlpsol("solver", "ipopt", {"x": z, "f": area}, options)
    return float(solver(lbx=lower.ravel(), ubx=upper.ravel())["f"])


def numbers(line):
    return [float(word) for word in re.findall(r"\d+(?:\.\d+)?(?:e[-+]\d+)?", line)]


def test_the_main_job_runs_as_a_command():
    command = [sys.executable, "-m", "regqn_models.examples.obstacle"]
    output = subprocess.run(command, capture_output=True, text=True, check=True, timeout=300).stdout
    assert "10,201 variables" in output
    assert output.count("Solved") == 2
    through_pyomo, through_casadi = numbers(output.splitlines()[-2])
    assert through_pyomo == pytest.approx(through_casadi, abs=1e-5)


def test_the_tour_solves_both_models_in_both_frameworks(capsys):
    tour.main(["--side", "9", "--size", "70"])
    output = capsys.readouterr().out
    assert output.count("Solved") == 4
    nlp, arguments = regqn_models.load("POWERFLOW", 70).casadi()
    cost = float(casadi.nlpsol("solver", "ipopt", nlp)(**arguments)["f"])
    assert numbers(output.splitlines()[-1]) == pytest.approx([cost, cost], abs=0.01)


@pytest.mark.parametrize("solve", [obstacle.solve_with_pyomo, obstacle.solve_with_casadi])
def test_the_film_agrees_with_ipopt(solve):
    lower, upper = obstacle.bounds(15)
    area, film = solve(lower, upper)
    assert area == pytest.approx(area_by_ipopt(15), abs=1e-6)
    assert (film >= lower).all()
    assert film.max() == lower.max()


def test_without_the_plugin_the_main_job_solves_through_pyomo_and_says_why(monkeypatch, capsys):
    def refuse(*_):
        raise RuntimeError("No compiler.")

    monkeypatch.setattr(casadi, "nlpsol", refuse)
    with pytest.raises(SystemExit, match="No compiler"):
        obstacle.main(["--side", "9"])
    assert capsys.readouterr().out.count("Solved") == 1


def test_a_warm_start_gives_the_same_control_for_fewer_evaluations():
    cold, warm = (control.run_loop(50, warm_start) for warm_start in (False, True))
    assert warm.forces == pytest.approx(cold.forces, abs=1e-4)
    assert np.abs(warm.forces).max() == control.LARGEST_FORCE
    assert np.abs(warm.positions[-1]).max() < 0.2
    assert sum(warm.evaluations) < sum(cold.evaluations)


def test_the_fit_maximizes_scipys_weibull_likelihood():
    trial = likelihood.simulate(300)

    def misfit(p):
        scale = np.exp(p[1] + p[2] * trial.load + p[3] * trial.heat)
        law = scipy.stats.weibull_min(p[0], scale=scale)
        return -np.where(trial.failed, law.logpdf(trial.time), law.logsf(trial.time)).sum()

    expected = scipy.optimize.minimize(misfit, list(likelihood.TRUTH.values())).x
    assert list(likelihood.fit(trial).values()) == pytest.approx(expected, abs=1e-4)


def test_the_fit_prints_estimates_near_the_truth(capsys):
    likelihood.main(["--parts", "1000"])
    for line in capsys.readouterr().out.splitlines()[-4:]:
        estimate, truth = map(float, line.split()[1:])
        assert estimate == pytest.approx(truth, abs=0.15)


def test_deblurring_has_the_right_gradient():
    generator = np.random.default_rng(0)
    observed, pixels = generator.random((30, 30)), generator.random(900)
    direction = 1e-7 * generator.standard_normal(900)
    ahead, behind = (deblur.objective(pixels + s * direction, observed)[0] for s in (1, -1))
    slope = deblur.objective(pixels, observed)[1] @ direction
    assert (ahead - behind) / 2 == pytest.approx(slope, rel=1e-6)


def test_deblurring_halves_the_error(capsys):
    deblur.main(["--side", "48"])
    before, after = numbers(capsys.readouterr().out.splitlines()[-1])
    assert after < before / 2


def test_a_solid_beam_bends_as_timoshenko_says():
    """Its half is 3 heights long: L³/3EI and the shear, with a little more under point loads."""
    beam = topology.Beam(10)
    assert beam.compliance(np.ones(beam.size))[0] == pytest.approx(4 * 27 + 1.2 * 2.6 * 3, rel=0.06)


def test_the_compliance_has_the_right_gradient():
    beam, generator = topology.Beam(6), np.random.default_rng(0)
    densities, direction = generator.uniform(0.2, 1, 108), 1e-5 * generator.standard_normal(108)
    ahead, behind = (beam.compliance(densities + s * direction)[0] for s in (1, -1))
    slope = beam.compliance(densities)[1] @ direction
    assert (ahead - behind) / 2 == pytest.approx(slope, rel=1e-5)


def test_the_designed_beam_is_three_times_as_stiff(capsys):
    topology.main(["--height", "10"])
    before, after = numbers(capsys.readouterr().out.splitlines()[-1])
    assert after < before / 3


@pytest.mark.parametrize(
    ("example", "size"),
    [
        (topology, "--height=4"),
        (obstacle, "--side=9"),
        (control, "--steps=3"),
        (deblur, "--side=16"),
    ],
)
def test_pictures(example, size, tmp_path):
    pytest.importorskip("matplotlib")
    example.main([size, "--plot", str(tmp_path / "picture.png")])
    assert (tmp_path / "picture.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.skipif(IS_WINE, reason="Dask waits for Windows' coarse clock, which Wine lacks")
def test_the_sweep_on_a_local_cluster(capsys):
    pytest.importorskip("distributed")
    with sweep.connect(None, workers=1) as client:
        address = client.scheduler.address
        assert address.startswith("tcp://127.0.0.1:")
        sweep.main(["--points", "2", "--side", "9", "--scheduler", address])
    expected = [0.05, area_by_ipopt(9, 0.05), 0.4, area_by_ipopt(9, 0.4)]
    assert numbers(capsys.readouterr().out) == pytest.approx(expected, abs=2e-6)

"""What a black box pays beside its steps: probes that repay themselves, and little else."""

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from regqn import minimize
from regqn_backend.curvature.band_pattern import BandPattern
from regqn_backend.curvature.measured import HessianMeter
from regqn_backend.status import Status
from support.few_constraints import draw

FEW_DOZEN = 72


def with_trouble(job, trouble):
    both, size = job.both, job.start.size
    if trouble == "wrong gradient":
        return job._replace(both=lambda x: (both(x)[0] + x[size // 3], both(x)[1]))
    if trouble == "contradiction":
        ball = NonlinearConstraint(lambda x: x @ x, -np.inf, 1, lambda x: 2 * x)
        return job._replace(rows=[ball, LinearConstraint(np.ones(size), size / 2)])
    return job._replace(rows=()) if trouble == "bounds alone" else job


@pytest.mark.parametrize("trouble", ["none", "bounds alone", "wrong gradient", "contradiction"])
@pytest.mark.parametrize("seed", range(3))
def test_checks_and_probes_take_a_few_dozen_evaluations_or_a_tenth(trouble, seed):
    """The Hessian is dense, so that no probe advances the run. A step may take three trials."""
    job = with_trouble(draw("fit", [1, 5, 40][seed], seed, size=[600, 300, 120][seed]), trouble)
    counts = [0]
    result = job.solve(callback=lambda x, state: counts.append(state.nfev))
    expected = {"wrong gradient": Status.WRONG_GRADIENT, "contradiction": Status.INFEASIBLE}
    assert result.status == expected.get(trouble, Status.SOLVED).code
    hidden = np.maximum(np.diff([*counts, result.nfev]) - 3, 0).sum()
    assert hidden <= max(FEW_DOZEN, result.nfev / 10)


def test_a_black_box_with_many_constraints_gets_its_diagonal_measured():
    """Entropic transport, against Sinkhorn's scaling."""
    size, random = 25, np.random.default_rng(0)
    cost = ((random.random((size, 1, 2)) - random.random((size, 2))) ** 2).sum(-1).ravel()
    ones, eye = np.ones((1, size)), sparse.eye(size)
    margins = sparse.vstack([sparse.kron(eye, ones), sparse.kron(ones, eye)]).tocsr()[1:]
    result = minimize(
        lambda p: (p @ (cost + 0.1 * np.log(p)), cost + 0.1 * (np.log(p) + 1)),
        np.full(size**2, size**-2),
        jac=True,
        bounds=Bounds(1e-14, np.inf),
        constraints=LinearConstraint(margins, 1 / size, 1 / size),
    )
    plan = np.exp(-cost / 0.1).reshape(size, size)
    for axis in [0, 1] * 300:
        plan /= size * plan.sum(axis, keepdims=True)
    assert result.success and result.x == pytest.approx(plan.ravel(), abs=1e-8)
    assert result.nfev < 200


def test_a_guessed_band_with_a_hub_is_measured_whole():
    random = np.random.default_rng(0)
    matrix = np.diag(random.random(30)) + np.diag(random.random(27), 3)
    matrix[7] = random.random(30)
    matrix += matrix.T
    meter = HessianMeter(BandPattern(30, [3], [7], 4).coloured())
    upper = meter.measure(lambda points: points @ matrix, np.zeros(30), np.ones(30))
    assert upper.toarray() == pytest.approx(np.triu(matrix))

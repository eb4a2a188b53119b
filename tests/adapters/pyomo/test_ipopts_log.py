"""`output_file` and `extra_info`, as Pyomo's parser of Ipopt's log reads them."""

import io
import math
import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.solvers.ipopt import Ipopt

import regqn  # noqa: F401
from regqn_backend.result import Progress
from regqn_backend.run import ipopt_log

parse = Ipopt()._parse_ipopt_output


def circle(constrained=True):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(initialize=0.5, bounds=(0, 3)), pyo.Var(initialize=2)
    m.gain = pyo.Objective(expr=m.x * m.y - m.y**4 / 9, sense=pyo.maximize)
    if constrained:
        m.ring = pyo.Constraint(expr=m.x**2 + m.y**2 <= 2)
    return m


def solved(m, path, **options):
    results = SolverFactory("regqn").solve(
        m,
        solver_options={"output_file": path, **options},
        raise_exception_on_nonoptimal_result=False,
        load_solutions=False,
    )
    return results, parse(path.read_text())


@pytest.mark.parametrize("constrained", [True, False])
@pytest.mark.parametrize("options", [{}, {"max_iter": 2}, {"obj_scaling_factor": 8}])
def test_the_file_and_extra_info_tell_the_same(tmp_path, caplog, constrained, options):
    m = circle(constrained)
    results, parsed = solved(m, tmp_path / "log", **options)
    info, count = results.extra_info, results.extra_info.iteration_count
    assert not caplog.records and parsed.pop("iters") == count > 1
    rows = parsed.pop("iteration_log")
    assert [each["iter"] for each in rows] == list(range(count + 1))
    for written, kept in zip(rows, info.iteration_log, strict=True):
        assert written.keys() == kept.keys()
        for key, entry in kept.items():
            rounding = {"abs": 0.051} if key.startswith("lg_") else {"rel": 0.01}
            is_float = isinstance(entry, float)
            assert written[key] == (pytest.approx(entry, **rounding) if is_float else entry)
    assert len(parsed.pop("cpu_seconds")) == 2
    assert len(parsed) == 7 and parsed == {key: info[key] for key in parsed}
    results.solution_loader.load_vars()
    assert info.incumbent_objective == pytest.approx(m.gain())
    assert info.constraint_violation == pytest.approx(
        max(-m.ring.uslack(), 0) if constrained else 0, abs=1e-12
    )


def test_restoration_and_regularization_show_where_idaes_counts_them():
    progress = Progress(
        7, 9, -2.5, 1.0, 1.0, 1.0, 0.1, None, regularization=1e-4, is_restoration=True
    )
    row = ipopt_log.row(ipopt_log.record(progress, 7, progress.objective))
    assert (row.split()[0], row.split()[6]) == ("7r", "-4.0")
    [read] = parse(f"{row}\nNumber of Iterations....: 0")["iteration_log"]
    assert read == ipopt_log.record(progress, 7, progress.objective)


def test_a_model_that_cannot_be_evaluated_still_has_a_row(tmp_path, caplog):
    m = circle()
    m.gain.expr = pyo.log(-1 - m.y**2)
    results, parsed = solved(m, tmp_path / "log")
    assert not caplog.records and len(parsed["iteration_log"]) == 1
    assert not math.isfinite(results.extra_info.incumbent_objective)


def test_complementarity_is_the_largest_product():
    values, multipliers = np.array([1.0, 5, 2, 9]), np.array([-2.0, 0.5, 7, 0])
    lower, upper = np.array([0.5, 0, 2, -np.inf]), np.array([np.inf, 8, 2, np.inf])
    assert ipopt_log._complementarity(values, lower, upper, multipliers) == 1.5


def test_extra_info_can_be_shown_and_pickled(tmp_path):
    info, shown = solved(circle(), tmp_path / "log")[0].extra_info, io.StringIO()
    info.display(ostream=shown, visibility=0)
    assert "dual_infeasibility" in shown.getvalue() and "inf_pr" not in shown.getvalue()
    assert pickle.loads(pickle.dumps(info)).iteration_log == info.iteration_log

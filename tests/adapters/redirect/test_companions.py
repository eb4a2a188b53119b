"""Under the redirect: sIPOPT, k_aug, dot_sens, APPSI, cyipopt, and `Ipopt` built directly."""

import pickle
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.contrib import appsi
from pyomo.contrib.sensitivity_toolbox.sens import get_dfds_dcds, get_dsdp, sensitivity_calculation
from pyomo.contrib.solver.solvers.ipopt import Ipopt, LegacyIpoptSolver
from pyomo.mpec import Complementarity, complements

import regqn
from regqn.pyomo.solver import Solver
from support.pyomo_models import wide_sum

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
SENSES = [pyo.minimize, pyo.maximize]


@pytest.fixture(autouse=True)
def redirected(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with regqn.instead_of_ipopt():
        yield


def blend(sense=pyo.minimize, total=None):
    """x = (2/3, 7/3, 0, 2), and dx/dtotal = (2/3, 1/3, 0, 0)."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(4), initialize=1, bounds=(0, None))
    m.x[3].setub(2)
    m.total = pyo.Param(initialize=3.0, mutable=True) if total is None else total
    cost = (m.x[0] - 1) ** 2 + 2 * (m.x[1] - 2.5) ** 2 + (m.x[2] + 5) ** 2 + (m.x[3] - 9) ** 2
    m.cost = pyo.Objective(expr=int(sense) * cost, sense=sense)
    m.balance = pyo.Constraint(expr=sum(m.x.values()) == m.total + 2)
    return m


def declare(m, names, direction=pyo.Suffix.IMPORT):
    for name in names.split():
        m.add_component(name, pyo.Suffix(direction=direction))


def for_sipopt(sense=pyo.minimize, new=(3.15,)):
    m = blend(sense, pyo.Var(initialize=3, bounds=(3, 3)))
    m.setting = pyo.Constraint(expr=m.total == 3)
    declare(m, "sens_init_constr red_hessian", pyo.Suffix.EXPORT)
    m.sens_init_constr[m.setting] = 1
    for step, value in enumerate(new, 1):
        declare(m, f"sens_state_{step} sens_state_value_{step}", pyo.Suffix.EXPORT)
        declare(m, " ".join(f"sens_sol_state_{step}{end}" for end in ("", "_z_L", "_z_U")))
        m.component(f"sens_state_{step}")[m.total] = 1
        m.component(f"sens_state_value_{step}")[m.total] = value
    return m


@pytest.mark.parametrize("sense", SENSES)
@pytest.mark.parametrize("load", [True, False])
def test_sipopt_has_the_signs_of_its_executable(sense, load):
    """The numbers are those of ipopt_sens 3.14.19, for either sense."""
    m, options = for_sipopt(sense, (3.15, 2.7)), {"run_sens": "yes", "n_sens_steps": 2}
    results = pyo.SolverFactory("ipopt_sens").solve(m, options=options, load_solutions=load)
    if not load:
        m.solutions.load_from(results)
    found = [m.sens_sol_state_1[each] for each in (m.x[0], m.total, m.balance)]
    found += [m.sens_sol_state_1_z_L[m.x[2]], m.sens_sol_state_1_z_U[m.x[3]]]
    assert found == pytest.approx([0.76667, 3.15, 0.46667, 10.46667, 13.53333], abs=1e-5)
    assert (m.x[0].value, m.sens_sol_state_2[m.x[0]]) == pytest.approx((2 / 3, 2 / 3 - 0.2))


def test_sipopt_at_a_bound():
    m, solver = for_sipopt(new=[1.0]), pyo.SolverFactory("ipopt_sens")
    with pytest.warns(UserWarning, match=r"bound of 'x\[0\]'"):
        solver.solve(m, options={"run_sens": "yes"})
    assert m.sens_sol_state_1[m.x[0]] == pytest.approx(-2 / 3)
    Path("ipopt.opt").write_text("run_sens yes\nsens_boundcheck yes\n")
    solver.solve(m)
    assert [m.sens_sol_state_1[m.x[j]] for j in range(2)] == pytest.approx([0, 1], abs=1e-7)


def test_sipopt_prints_the_inverse_of_the_reduced_hessian(capsys):
    m = for_sipopt()
    m.red_hessian[m.x[0]] = 1
    pyo.SolverFactory("ipopt_sens").solve(m, options={"compute_red_hessian": "yes"}, tee=True)
    name, number = capsys.readouterr().out.splitlines()[-1].split("=")
    assert (name, float(number)) == ("RedHessian unscaled[    0,    0]", pytest.approx(1 / 6))


@pytest.mark.parametrize("missing", ["sens_init_constr", "sens_state_1", "sens_state_value_1"])
def test_sipopt_names_a_missing_suffix_and_loads_nothing(missing):
    m = for_sipopt()
    m.total.bounds = None, None
    m.component(missing).clear()
    with pytest.raises(ValueError, match=missing):
        pyo.SolverFactory("ipopt_sens").solve(m, options={"run_sens": "yes"})
    assert m.x[0].value == 1


@pytest.mark.parametrize("method", ["sipopt", "k_aug"])
def test_the_toolbox(method):
    m = blend()
    out = sensitivity_calculation(method, m, [m.total], [3.3])
    found = [out.sens_sol_state_1[x] if method == "sipopt" else x.value for x in out.x.values()]
    assert found == pytest.approx([2 / 3 + 0.2, 7 / 3 + 0.1, 0, 2], abs=1e-7)
    assert not list(Path().iterdir())


def test_dot_sens_warns_beyond_a_bound():
    m = blend()
    with pytest.warns(UserWarning, match=r"bound of 'x\[0\]',"):
        sensitivity_calculation("k_aug", m, [m.total], [1.0])


@pytest.mark.parametrize("sense", SENSES)
def test_the_matrix_of_sensitivities_has_the_right_columns(sense):
    m = blend(sense)
    m.square = pyo.Var()  # linear, so it follows the toolbox's nonlinear variable in the .nl file
    m.rate = pyo.Param(initialize=4.0, mutable=True)
    m.definition = pyo.Constraint(expr=m.square == m.rate**2 + m.total)
    matrix, names = get_dsdp(m, ["total", "rate"], {})
    found = dict(zip(names, matrix.toarray().T.tolist(), strict=True))
    assert found["x[0]"] == pytest.approx([2 / 3, 0], abs=1e-7)
    assert found["square"] == pytest.approx([1, 8])


@pytest.mark.parametrize("sense", SENSES)
def test_the_gradient_and_the_jacobian(sense):
    m = blend(sense, pyo.Var(bounds=(3, 3)))
    gradient, jacobian, columns, rows, _ = get_dfds_dcds(m, ["total"])
    assert (columns, rows) == ([*(f"x[{j}]" for j in range(4)), "total"], ["balance", "cost"])
    assert gradient == pytest.approx(int(sense) * np.array([-2 / 3, -2 / 3, 10, -14, 0]))
    assert jacobian.toarray().tolist() == [[1, 1, 1, 1, -1]]


def test_the_jacobian_has_no_variable_of_regqns_own():
    m = wide_sum()
    size = len(m.x)
    _, jacobian, columns, _, _ = get_dfds_dcds(m, [])
    assert columns == [x.name for x in m.x.values()]
    assert np.abs(jacobian.toarray() - np.eye(size)[1:] + 1 / size).max() < 1e-12


def test_a_variable_with_equal_bounds_follows_its_parameter_as_idaes_expects():
    m = blend(total=pyo.Var(bounds=(3, 3)))
    m.nominal = pyo.Param(initialize=3.0, mutable=True)
    m.link = pyo.Constraint(expr=m.total == m.nominal)
    out = sensitivity_calculation("sipopt", m, [m.nominal], [3.3])
    assert out.sens_sol_state_1[out.x[0]] == pytest.approx(2 / 3 + 0.2)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("k_aug", {}, "takes the options"),
        ("k_aug", {"dsdp_mode": "", "compute_inv": ""}, "compute_inv"),
        ("k_aug", {"dsdp_mode": ""}, "suffix dcdp"),
        ("dot_sens", {}, "dsdp_mode"),
        ("dot_sens", {"dsdp_mode": ""}, "DeltaP"),
    ],
)
def test_what_k_aug_and_dot_sens_lack_is_named(name, options, message):
    m = blend()
    with pytest.raises(ValueError, match=message):
        pyo.SolverFactory(name).solve(m, options=options)
    assert m.x[0].value == 1


@pytest.mark.parametrize("text", [None, "", "1 2 3", "1 2 3 4 x", "1 2 3 4 nan"])
def test_dot_sens_refuses_a_file_of_another_model(text):
    m = blend()
    declare(m, "dcdp DeltaP", pyo.Suffix.EXPORT)
    m.dcdp[m.balance], m.DeltaP[m.balance] = 1, 0.1
    if text is not None:
        Path("dsdp_in_.in").write_text(text)
    with pytest.raises(ValueError, match="with 5 numbers"):
        pyo.SolverFactory("dot_sens").solve(m, options={"dsdp_mode": ""})


def test_appsi_directly_follows_the_model():
    m, solver = blend(), appsi.solvers.Ipopt()
    solver.set_instance(m)
    first = solver.solve(m)
    assert first.termination_condition is appsi.base.TerminationCondition.optimal
    assert first.best_feasible_objective == pytest.approx(m.cost())
    assert solver.get_duals()[m.balance] == pytest.approx(-2 / 3)
    m.total = -3
    solver.update_params()
    with pytest.raises(RuntimeError, match="feasible solution was not found"):
        solver.solve(m)
    solver.config.load_solution = False
    assert solver.solve(m).termination_condition is appsi.base.TerminationCondition.infeasible
    solver.update_config.check_for_new_or_removed_constraints = False
    solver.remove_constraints([m.balance])
    with pytest.raises(ValueError, match="Deactivate 'balance'"):
        solver.solve(m)
    m.balance.deactivate()
    assert solver.solve(m).solution_loader.get_primals()[m.x[0]] == pytest.approx(1)
    assert m.x[0].value == pytest.approx(2 / 3)


def solved(solver, m, load, **keywords):
    results = solver.solve(m, load_solutions=load, **keywords)
    pyo.assert_optimal_termination(results)
    if not load:
        m.solutions.load_from(results)
    return results


@pytest.mark.parametrize("load", [True, False])
@pytest.mark.parametrize("make", [lambda: pyo.SolverFactory("appsi_ipopt"), LegacyIpoptSolver])
def test_pyomos_wrappers_of_the_classes(make, load):
    m, solver = blend(), make()
    declare(m, "dual")
    assert solver.available()
    solved(solver, m, load, options={"tol": 1e-9, "linear_solver": "ma27"})
    assert (m.x[0].value, m.dual[m.balance]) == pytest.approx((2 / 3, -2 / 3))


@pytest.mark.parametrize("load", [True, False])
@pytest.mark.parametrize("sense", SENSES)
def test_cyipopt_has_ipopts_own_signs(sense, load):
    m = blend(sense)
    declare(m, "dual ipopt_zL_out ipopt_zU_out")
    assert solved(pyo.SolverFactory("cyipopt"), m, load).solver.return_code == 0
    found = m.dual[m.balance], m.ipopt_zL_out[m.x[2]], m.ipopt_zU_out[m.x[3]]
    assert found == pytest.approx((2 / 3, 32 / 3, 40 / 3))


def test_cyipopts_options():
    solver = pyo.SolverFactory("cyipopt")
    solver.config.options["max_iter"] = 0
    assert solver.solve(blend()).solver.return_code == -1
    solved(solver, blend(), True, options={"max_iter": 50})
    with pytest.raises(ValueError, match="return_nlp"):
        solver.solve(blend(), return_nlp=True)


def test_the_class_built_directly_and_derived_from():
    class Counting(Ipopt):
        calls = 0

        def solve(self, model, **keywords):
            self.calls += 1
            return super().solve(model, **keywords)

    derived = Counting(solver_options={"tol": 1e-9})
    for solver in (pickle.loads(pickle.dumps(Ipopt(executable="absent"))), derived):
        m = blend()
        assert isinstance(solver, Ipopt) and solver.available()
        solver.solve(m, writer_config={"linear_presolve": False})
        assert solver.sensitivity().derivatives(m.total).objective == pytest.approx(-2 / 3)
    assert derived.calls == 1 and isinstance(derived, Solver)


def test_cyipopts_callback_in_both_forms():
    seen = []

    def older(nlp, mode, count, objective, inf_pr, inf_du, mu, norm, size, dual, primal, trials):
        seen.append((count, objective))

    m = blend()
    solved(pyo.SolverFactory("cyipopt"), m, True, intermediate_callback=older)
    assert [count for count, _ in seen] == list(range(len(seen)))
    assert seen[-1][1] == pytest.approx(m.cost())
    solver = pyo.SolverFactory("cyipopt", intermediate_callback=lambda *given: given[3] < 1)
    ending = solver.solve(blend()).solver
    assert (ending.termination_condition, ending.iterations) == ("userInterrupt", 1)


def test_cyipopt_solves_complementarity():
    m = blend()
    m.either = Complementarity(expr=complements(m.x[0] >= 0, m.x[1] >= 0))
    solved(pyo.SolverFactory("cyipopt"), m, True)
    assert (m.x[0].value, m.x[1].value) == pytest.approx((0, 3), abs=1e-7)

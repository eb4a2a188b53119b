"""iteration_callback, and how exceptions and Ctrl-C leave a solve."""

import signal
import sys

import casadi as ca
import pytest

from regqn.casadi.observer import Observer
from support.nlpsol import QUIET, Blackbox, Watcher, entries, quiet_solver, valley


@pytest.fixture(autouse=True)
def control_c_enabled():
    """A process started in the background inherits SIGINT as ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def once(action, call=3):
    """A function of one argument that runs `action` on that call alone, and returns 0."""
    calls = []

    def function(argument):
        calls.append(argument)
        if len(calls) == call:
            action()
        return 0

    function.calls = calls
    return function


def press_control_c():
    signal.raise_signal(signal.SIGINT)


def break_down():
    raise ValueError("the sensor is unplugged")


failures = pytest.mark.parametrize(
    ("action", "error", "text"),
    [(press_control_c, KeyboardInterrupt, None), (break_down, RuntimeError, "sensor is unplugged")],
)


@pytest.mark.parametrize("step", [1, 3])
def test_callback_sees_the_iterates(step):
    seen = []
    watcher = Watcher(seen.append, 2)
    solver = quiet_solver(
        valley(), {"iteration_callback": watcher, "iteration_callback_step": step}
    )
    solver(p=1)
    assert [outputs["f"][0] for outputs in seen] == solver.stats()["iterations"]["obj"][::step]
    assert solver.stats()["n_call_callback_fun"] == len(seen)
    assert all(solver.oracle()(outputs["x"], 1)[0] == outputs["f"][0] for outputs in seen)


def test_callback_can_stop_the_solve():
    watcher = Watcher(lambda outputs: outputs["f"][0] < 0.5, 2)
    solver = quiet_solver(valley(), {"iteration_callback": watcher})
    assert 1e-3 < solver(p=1)["f"] < 0.5
    assert solver.stats()["return_status"] == "User_Requested_Stop"


@failures
def test_failure_in_the_iteration_callback(action, error, text):
    watcher = Watcher(once(action), 2)
    solver = quiet_solver(valley(), {"iteration_callback": watcher})
    with pytest.raises(error, match=text):
        solver(p=1)
    assert len(watcher.action.calls) == 3
    assert sys.getprofile() is None
    assert not solver.stats()["success"]
    assert entries(solver(p=1)["x"]) == pytest.approx(1, abs=1e-4)


@failures
def test_failure_inside_the_model(action, error, text):
    nlp, blackbox = valley(ca.MX), Blackbox(once(action, call=30))
    solver = quiet_solver(nlp | {"f": nlp["f"] + blackbox(nlp["x"][0])})
    with pytest.raises(error, match=text):
        solver(p=1)
    assert len(blackbox.function.calls) == 30
    assert entries(solver(p=1)["x"]) == pytest.approx(1, abs=1e-4)


@failures
def test_failure_in_opti_callback(action, error, text):
    opti = ca.Opti()
    x = opti.variable()
    opti.minimize(ca.cosh(x - 3))
    opti.solver("regqn", QUIET)
    opti.callback(once(action))
    with pytest.raises(error, match=text):
        opti.solve()
    assert opti.solve().value(x) == pytest.approx(3, abs=1e-5)


def test_control_c_between_evaluations_of_an_embedded_solver(monkeypatch):
    interrupt = once(press_control_c)
    monkeypatch.setattr(Observer, "record", lambda self, progress: interrupt(progress))
    sweep = quiet_solver(valley()).map(3)
    with pytest.raises(KeyboardInterrupt):
        sweep(p=ca.DM([[1, 2, 3]]))
    assert len(interrupt.calls) == 3


def test_callback_errors_can_be_ignored_but_control_c_cannot():
    watcher = Watcher(once(break_down), 2)
    options = {"iteration_callback": watcher, "iteration_callback_ignore_errors": True}
    solver = quiet_solver(valley(), options)
    with pytest.warns(UserWarning, match="sensor is unplugged"):
        solver(p=1)
    assert solver.stats()["success"]
    watcher.action = once(press_control_c)
    with pytest.raises(KeyboardInterrupt):
        solver(p=1)


def test_a_solver_can_be_called_from_its_own_callback():
    inner = []
    watcher = Watcher(once(lambda: inner.append(solver(p=2)["x"])), 2)
    solver = quiet_solver(valley(), {"iteration_callback": watcher})
    assert entries(solver(p=1)["x"]) == pytest.approx(1, abs=1e-4)
    assert entries(*inner) == pytest.approx([2, 4], abs=1e-4)

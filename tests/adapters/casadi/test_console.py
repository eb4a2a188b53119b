"""Output to a stream that is not UTF-8, as a redirected one is on Windows."""

import io
import sys

import casadi as ca

import regqn  # noqa: F401  (registers the solver)


def test_a_name_that_the_stream_cannot_encode_is_escaped(monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), encoding="cp1252"))
    angle = ca.SX.sym("θ")
    options = {"print_time": False, "regqn.print_level": 1}
    solver = ca.nlpsol("solver", "regqn", {"x": angle, "f": ca.sqrt(angle)}, options)
    solver(x0=0)
    assert "θ" in solver.stats()["message"]
    assert b"\\u03b8" in sys.stdout.buffer.getvalue()

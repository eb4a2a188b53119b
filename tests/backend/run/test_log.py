"""The iteration table and the summary."""

import io
import re

import numpy as np
import pytest
from scipy.optimize import rosen, rosen_der

from regqn_backend.methods.settings import resolve_options
from regqn_backend.problem import Objective, Problem
from regqn_backend.solve import solve


def logged(level, stream=None, value=rosen, negated=False, **options):
    stream = stream or io.StringIO()
    problem = Problem(np.array([-1.2, 1]), Objective(value, rosen_der), negated=negated)
    settings = resolve_options({"print_level": level, "method": "reg-lbfgs"} | options)
    return solve(problem, settings, stream=stream), stream.getvalue()


def table(text):
    return [[float(cell) for cell in line.split()] for line in re.findall(r"(?m)^ +\d.*", text)]


def test_level_0_is_silent():
    assert logged(0)[1] == ""


def test_level_1_is_the_summary_alone():
    result, text = logged(1)
    assert table(text) == []
    assert "method reg-lbfgs: 2 variables" in text
    assert result.message in text
    assert f"{result.counts.objective} objective, {result.counts.gradient} gradient" in text
    assert re.search(r"s evaluating, \d\.\d+ s in the solver", text)


@pytest.mark.parametrize(("loaded", "word"), [({"product": print}, "compiled"), ({}, "NumPy")])
def test_the_summary_says_which_kernels_ran(monkeypatch, loaded, word):
    monkeypatch.setattr("regqn_backend.run.log.COMPILED", loaded)
    assert re.search(rf"(?m)^  kernels +{word}", logged(1)[1])


def test_level_2_thins_the_table_and_keeps_the_last_row():
    rows = table(logged(2, max_iter=23)[1])
    assert [row[0] for row in rows] == [*range(11), 20, 23]


def test_level_3_shows_every_iteration():
    result, text = logged(3)
    rows = table(text)
    assert [row[0] for row in rows] == list(range(result.iterations + 1))
    assert rows[0][1:4] == pytest.approx([1, 24.2, 215.6], rel=1e-2)
    assert rows[-1][2] == pytest.approx(result.solution.objective, rel=1e-7, abs=0)


def test_a_maximized_objective_is_shown_with_the_users_sign():
    text = logged(3, negated=True, max_iter=0)[1]
    assert table(text)[0][2] == -24.2
    assert re.search(r"objective +-24.2\n", text)


def test_rows_are_flushed_as_the_run_goes():
    class Stream(io.StringIO):
        flushed = 0

        def flush(self):
            self.flushed = len(table(self.getvalue()))

    stream, seen = Stream(), set()
    result, _ = logged(3, stream, lambda x: seen.add(stream.flushed) or rosen(x))
    assert seen >= set(range(result.iterations + 1))


def test_a_failure_is_summarized_with_its_advice():
    text = " ".join(logged(2, value=lambda x: np.nan)[1].split())
    assert "not finite at the start" in text
    assert "Give a start and bounds" in text

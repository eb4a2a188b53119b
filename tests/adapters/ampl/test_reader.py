"""The .nl reader on good, odd and broken files."""

import math
import random
import re
import tracemalloc
import warnings

import casadi
import numpy as np
import pyomo.environ as pyo
import pytest

from regqn.ampl.reader import read_nl
from regqn.expressions import model as expressions
from regqn_backend.errors import InputError
from support.nl_files import SAMPLE, as_binary, one_variable, write_nl
from support.pyomo_models import model_of, random_model, value_and_slopes


@pytest.fixture
def read(tmp_path):
    def problem_of(content):
        path = tmp_path / "model.nl"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        file = read_nl(path)
        return file.model.problem(file.data)

    return problem_of


def at_start(problem):
    value, gradient = problem.objective.value_and_gradient(problem.start)
    return value, *gradient


@pytest.mark.parametrize(
    "content",
    [
        SAMPLE,
        SAMPLE.replace("\n", "\r\n"),
        SAMPLE.replace("\n", "\r"),
        SAMPLE.replace("\n", "  \t# é\n\n").encode("latin-1"),
        SAMPLE.encode("utf-8-sig"),
        SAMPLE.encode("utf-16"),
    ],
    ids=["clean", "Windows", "old Mac", "comments", "byte-order mark", "UTF-16"],
)
def test_every_segment(read, content):
    problem = read(content)
    rows = problem.constraints
    assert problem.negated
    assert at_start(problem) == (2.5**2 + 2.25**2, -5, 4.5)
    assert rows.values(problem.start).tolist() == [0.75, 0.25]
    assert [*problem.lower, *problem.upper] == [0, -math.inf, math.inf, math.inf]
    assert [*rows.lower, *rows.upper] == [0, -math.inf, 10, 1]
    assert rows.multipliers.tolist() == [-1.5, 0]


@pytest.mark.parametrize(
    ("expression", "value", "slope"),
    [
        ("o1 n1 v0", -1, -1),
        ("o4 v0 n1.5", 0.5, 1),
        ("o6 v0 n0.5", 1.5, 1),
        ("o6 v0 n3", 0, 0),
        ("o11 3 n5 v0 n3", 2, 1),
        ("o12 3 n5 v0 n3", 5, 0),
        ("o48 v0 n1", math.atan2(2, 1), 0.2),
        ("o35 o28 v0 n2 v0 o43 o16 v0", 2, 1),
        ("o35 o29 v0 n2 o39 o16 v0 o2 n3 v0", 6, 3),
        ("o35 o20 o30 v0 n2 o34 o24 v0 n1 v0 n0", 2, 1),
        ("o35 o70 3 n1 o22 v0 n3 n0 v0 n7", 7, 0),
        ("o35 o71 3 n0 o22 v0 n3 n0 v0 n7", 2, 1),
        ("o35 o73 o22 v0 n3 o72 n0 n0 n1 v0 n7", 2, 1),
    ],
)
def test_operators_that_only_ampl_writes(read, expression, value, slope):
    assert at_start(read(one_variable(expression, 2))) == pytest.approx((value, slope))


@pytest.mark.parametrize("seed", range(25))
def test_random_models_as_pyomo_writes_them(seed, tmp_path):
    model = random_model(seed)
    path, variables, constraints = write_nl(model, tmp_path, labels=seed % 2)
    file = read_nl(path)
    problem = file.model.problem(file.data)
    value, slopes = value_and_slopes(model.cost.expr, variables)
    np.testing.assert_allclose(at_start(problem), [value, *slopes], rtol=1e-6, atol=1e-7)
    slacks = problem.constraints.upper - problem.constraints.values(problem.start)
    expected = [row.ub - value_and_slopes(row.body, variables)[0] for row in constraints]
    np.testing.assert_allclose(slacks, expected, atol=1e-10)


def test_nested_conditionals_cost_in_proportion_to_their_depth(read, monkeypatch):
    def operations(length):
        tests = "".join(f"o35 o29 v0 n{k} " for k in range(length))
        values = "".join(f" o5 o1 v0 n{k} n2" for k in reversed(range(length)))
        problem = read(one_variable(f"{tests}v0{values}", length - 1.25))
        assert at_start(problem) == (0.25**2, -0.5)
        x, p = oracles[-1].sx_in()
        gradient = casadi.gradient(oracles[-1](x, p)[0], x)
        return casadi.Function("gradient", [x], [gradient]).n_instructions()

    oracles, symbolic = [], expressions.SymbolicModel
    monkeypatch.setattr(expressions, "SymbolicModel", lambda f: oracles.append(f) or symbolic(f))
    assert operations(400) < 4.1 * operations(100)


def test_any_depth(read):
    assert at_start(read(one_variable("o0 v0 " * 20_000 + "n1", 2))) == (40_001, 20_000)


@pytest.mark.parametrize(
    ("old", "new", "line", "message"),
    [
        ("g3 1 1 0", "var x;", 1, "the header of an .nl file"),
        (" 2 2 1 1 0", " 2000000000000 2 1 1 0", 2, "2000000000000 variables are announced"),
        (" 2 2 1 1 0", " 2 -2 1 1 0", 2, "out of range"),
        ("0 0 10", "5 1 3", 42, "3 is out of range for a variable"),
        ("0 0 10", "5 1 0", 42, "0 is out of range for a variable"),
        ("0 0 10", "5 4 1", 42, "4 is out of range for the sides"),
        ("0 0 10", "00 10", 42, "a code from 0 to 4 and its bounds"),
        (" 0 0 0 1\t", " 0 1 0 1\t", 6, "external"),
        (" 3 2\t", " 4 2\t", 56, "1 of the 4 J entries"),
        ("scaling_factor", "sosno", 12, "'v0' is in an SOS constraint"),
        ("V2 1 3\n0 1\nn1\n", "", 24, "v2 is used before its definition"),
        ("C1", "C0", 18, "C0 appears twice"),
        ("o16", "o64", 24, "piecewise-linear"),
        ("v1", "v3", 33, "3 is out of range for a variable"),
        ("n-4", "n1,5", 28, "expected a number, found '1,5'"),
        ("n-4", "nnan", 28, "expected a number"),
        ("o54\n2", "o54\n999999999", 32, "999999999 operands"),
        ("0 0 10", "0 0", 42, "a code from 0 to 4 and its bounds"),
        ("k1", "Z1", 47, "the start of a segment"),
    ],
)
def test_an_error_names_its_line(read, old, new, line, message):
    with pytest.raises(InputError, match=f"model.nl, line {line}: .*{re.escape(message)}"):
        read(SAMPLE.replace(old, new, 1))


def test_a_file_cut_after_any_line_is_refused(read):
    lines = SAMPLE.splitlines(keepends=True)
    for count in range(len(lines)):
        with pytest.raises(InputError, match=r"line \d+: .*truncated"):
            read("".join(lines[:count]))


def test_a_file_that_may_be_cut_in_its_last_number_gets_a_warning(read):
    with pytest.warns(UserWarning, match="line 56: the last line has no line end"):
        read(SAMPLE.rstrip())


@pytest.mark.parametrize("place", ["objective", "constraint", "both", "linear"])
def test_an_integer_variable_is_named(place, tmp_path):
    model = model_of(lambda x, y: x**2 + y**2)
    model.count = pyo.Var(domain=pyo.Integers)
    model.cost.expr += model.count ** (2 if place in ("objective", "both") else 1)
    in_row = model.count ** (2 if place in ("constraint", "both") else 1)
    model.row = pyo.Constraint(expr=in_row + model.y**2 <= 4)
    with pytest.raises(InputError, match="'count' is integer"):
        read_nl(write_nl(model, tmp_path, labels=True)[0])


def test_two_objectives_are_named(tmp_path):
    model = model_of(lambda x, y: x**2)
    model.other = pyo.Objective(expr=model.y**2)
    with pytest.raises(InputError, match="'cost' and 'other'"):
        read_nl(write_nl(model, tmp_path, labels=True)[0])


def mutated(generator, text):
    lines = text.splitlines()
    for _ in range(generator.randint(1, 3)):
        place, kind = generator.randrange(len(lines)), generator.randrange(5)
        if kind == 0:
            del lines[place]
        elif kind == 1:
            lines.insert(place, generator.choice(lines))
        elif kind == 2:
            lines[place] = generator.randbytes(4).decode("latin-1")
        else:
            odd = generator.choice(["", "-1", "1e999", "nan", "9" * 30, "0.5"])
            number = odd if kind == 3 else str(generator.randrange(80))
            pieces = re.split(r"(\d+)", lines[place] + " 0" * (not re.search(r"\d", lines[place])))
            pieces[generator.randrange(1, len(pieces), 2)] = number
            lines[place] = "".join(pieces)
    return "\n".join(lines) + "\n"


def test_mutated_files_are_read_or_refused(read):
    generator, refused = random.Random(0), 0
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for _ in range(600):
            try:
                read(mutated(generator, SAMPLE))
            except InputError:
                refused += 1
    assert 300 < refused < 600


@pytest.mark.parametrize("rest", [b"\0", b"b"], ids=["no segment", "bounds"])
def test_counts_that_the_file_does_not_prove_take_no_memory(tmp_path, rest):
    count, path = 200_000, tmp_path / "model.nl"
    header = "b3 1 1 0,N N N 0 0,0 0,0 0,0 0 0,0 0 1 1,0 N 0 0 0,0 0,0 0,0 0 N,"
    header = header.replace("N", str(count))
    path.write_bytes(header.replace(",", "\n").encode() + rest * (count + 99))
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match="expected"):
            read_nl(path)
        assert tracemalloc.get_traced_memory()[1] < 10 * count
    finally:
        tracemalloc.stop()


def test_a_file_beyond_the_largest_size_is_refused(tmp_path, monkeypatch):
    (path := tmp_path / "model.nl").write_bytes(content := as_binary(SAMPLE))
    monkeypatch.setattr("regqn.ampl.source.MOST_BYTES", len(content))
    assert read_nl(path).header.variables == 2
    monkeypatch.setattr("regqn.ampl.source.MOST_BYTES", len(content) - 1)
    with pytest.raises(InputError, match=r"model\.nl: it has more than \d+ bytes"):
        read_nl(path)

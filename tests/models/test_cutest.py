import casadi
import numpy as np
import pytest

import regqn_models
from regqn_backend.errors import InputError
from regqn_models.benchmark import cutest
from regqn_models.benchmark.selection import from_cutest, named_sets

pytest.importorskip("optiprofiler")

SIF_PARAMETERS = {"CRAGGLVY": (17,), "NCB20": (26,), "WOODS": (9,), "HAGER1": (18,)}
SIF_PARAMETERS |= {"OBSTCLAE": (6, 6), "TORSION1": (3,)}
SIF_PARAMETERS |= dict.fromkeys(["DIXMAANB", "DIXMAANG", "DIXMAANL"], (12,))
OUR_OWN = {"CHAIN", "ISOTONIC", "VANDERPOL"}
OUR_OWN |= {"FLOWSHEET", "HEATING", "POWERFLOW", "REACTOR", "SPRINGNET"}


@pytest.fixture(autouse=True)
def empty_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))


def values(problem, x):
    nlp = problem.nlp
    return casadi.Function("f", [nlp["x"]], [casadi.vertcat(nlp["f"], nlp["g"])])(x).full().ravel()


@pytest.mark.parametrize("name", [name for name in regqn_models.names() if name not in OUR_OWN])
def test_the_collection_agrees_with_cutest(name):
    theirs = cutest.load(name, SIF_PARAMETERS.get(name, (36,)))
    size = theirs.arguments["x0"].size
    ours = regqn_models.load(name, size).casadi()
    x = np.random.default_rng(0).uniform(0.2, 1.2, size)
    tolerance = 1e-7 if name == "SCHMVETT" else 1e-11  # CUTEst cuts π short there
    assert values(ours, x) == pytest.approx(values(theirs, x), rel=tolerance)
    for key, vector in theirs.arguments.items():
        assert ours.arguments[key] == pytest.approx(vector)


def test_a_problem_is_traced_once_unless_its_file_is_damaged(tmp_path, monkeypatch):
    traced, trace = [], cutest.trace
    monkeypatch.setattr(cutest, "trace", lambda *given: traced.append(given) or trace(*given))
    for damage, count in (False, 1), (True, 1), (False, 2):
        problem = cutest.load("HS71")
        assert sorted(values(problem, problem.arguments["x0"])) == [0, 12, 16]
        assert len(traced) == count
        [path] = tmp_path.glob("regqn/*/*")
        if damage:
            path.write_bytes(path.read_bytes()[:100])


@pytest.mark.parametrize("name", named_sets())
def test_every_named_set_lists_problems_of_the_library(name):
    references = from_cutest([name])
    assert len(set(references)) == len(references) > 1


def test_a_renamed_set_answers_to_its_former_name():
    assert from_cutest(["constrained-unseen"]) == from_cutest(["constrained-small"])


def test_the_unseen_sparse_set_shares_no_family_with_the_tuning_set():
    families = {reference.name[:4].upper() for reference in from_cutest(["sparse"])}
    names = [reference.name.upper() for reference in from_cutest(["sparse-unseen"])]
    assert [name for name in names if any(family in name for family in families)] == []
    assert len({name[:4] for name in names}) == len(names)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_list_file(tmp_path, encoding):
    path = tmp_path / "mine.txt"
    path.write_bytes("# Moré\r\nHS71\r\n\r\n OBSTCLAE\t8  9 # a grid\r\n".encode(encoding))
    labels = [reference.label for reference in from_cutest([str(path), "INDEFM:1e3:0.5"])]
    assert labels == ["HS71", "OBSTCLAE:8:9", "INDEFM:1000:0.5"]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("../s2mpjlib", "line 2: Unknown CUTEst problem"),
        ("ARWHED 10", "Did you mean 'ARWHEAD'"),
        ("ARWHEAD 1,000", "line 2: The size '1,000' of ARWHEAD is not a plain number"),
    ],
)
def test_a_bad_line_is_named(tmp_path, line, message):
    path = tmp_path / "mine.txt"
    path.write_text(f"HS71\n{line}\n")
    with pytest.raises(InputError, match=message):
        from_cutest([str(path)])


@pytest.mark.parametrize(
    ("name", "parameters", "message"), [("ARWHEAD", (0,), "no variables"), ("HS87", (), "branches")]
)
def test_a_problem_that_cannot_be_traced_says_why(name, parameters, message):
    with pytest.raises(InputError, match=message):
        cutest.load(name, parameters)

"""The CSV file, the statistics and the profiles."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from regqn_backend.errors import InputError
from regqn_models.benchmark.comparison import Comparison
from regqn_models.benchmark.profiles import profile
from regqn_models.benchmark.records import Outcome, Run, RunWriter, read_runs
from regqn_models.benchmark.summary import details, summarize

FIXTURES = Path(__file__).parents[1] / "fixtures"


def run(problem, solver, functions, objective=0.0, outcome=Outcome.SOLVED):
    counts = functions, functions, 0
    results = outcome, *counts, 0.5, 0.25, objective, 0
    return Run("cutest", problem, solver, "", 1e-4, 9, 0, *results, repeat_seconds=0.125)


RUNS = [
    run("A", "auto", 10),
    run("A", "scipy", 80),
    run("B", "auto", 40, objective=5.0),
    run("B", "scipy", 20, objective=4.0),
    run("C", "auto", 30),
    run("C", "scipy", 3, outcome=Outcome.FAILED),
    run("D", "auto", 1, outcome=Outcome.CRASHED),
    run("D", "scipy", 1, outcome=Outcome.TIME_LIMIT),
]


def write(path, runs=RUNS):
    with path.open("w", encoding="utf-8", newline="") as stream:
        writer = RunWriter(stream)
        for entry in runs:
            writer.write(entry)
    return path


def test_a_stored_file_of_format_1_opens_whole(tmp_path):
    stored = FIXTURES / "benchmark-1.csv"
    runs = read_runs(stored)
    assert [entry.functions for entry in runs] == [12, 25, 9, 0]
    rows = write(tmp_path / "again.csv", runs).read_text().splitlines()[1:]
    assert rows == [f"4{row[1:]},0,run,nan" for row in stored.read_text().splitlines()[1:]]


def test_a_stored_file_of_format_2_opens_whole(tmp_path):
    stored = FIXTURES / "benchmark-2.csv"
    runs = read_runs(stored)
    assert [(entry.is_race, entry.iterations > 0) for entry in runs] == [(True, True)] * 4
    rows = write(tmp_path / "again.csv", runs).read_text().splitlines()[1:]
    assert rows == [f"4{row[1:]},nan" for row in stored.read_text().splitlines()[1:]]
    assert "again" not in summarize(Comparison(runs), "ipopt-exact")


def test_a_stored_file_of_format_3_opens_whole(tmp_path):
    stored = FIXTURES / "benchmark-3.csv"
    runs = read_runs(stored)
    assert [entry.repeat_seconds > 0 for entry in runs] == [True] * 4
    rows = write(tmp_path / "again.csv", runs).read_text().splitlines()[1:]
    assert rows == [f"4{row[1:]}" for row in stored.read_text().splitlines()[1:]]
    (tmp_path / "old.csv").write_text(stored.read_text().replace("TRIDIA", "a%20b"))
    assert read_runs(tmp_path / "old.csv")[-1].problem == "a%20b:10"


def test_a_stored_file_of_format_4_opens_whole(tmp_path):
    stored = FIXTURES / "benchmark-4.csv"
    runs = read_runs(stored)
    assert [entry.problem for entry in runs[::2]] == ["=1+1.nl", "5% off.npz"]
    assert write(tmp_path / "again.csv", runs).read_text() == stored.read_text()


NAMES = [
    *(
        "=1+1.nl",
        "+a.nl",
        "-a.nl",
        "@a.nl",
        "\t=a.nl",
        " =a.nl",
        "a;=1.nl",
        'a; "=1".nl',
        "a\t=1.nl",
    ),
    *(
        "'a.nl",
        '"a",b.nl',
        "a\nb.nl",
        "a\r.nl",
        "a.nl ",
        "%3D.nl",
        "a|b.nl",
        "θ.nl",
        "M\udcfcller.nl",
    ),
]


def test_any_name_survives_and_none_is_a_formula(tmp_path):
    runs = [replace(run(name, "auto", 1), message=name, outcome=Outcome.ERROR) for name in NAMES]
    with (tmp_path / "names.csv").open("w", encoding="utf-8", newline="") as stream:
        writer = RunWriter(stream)
        for each in runs[::-1]:
            writer.write(each)
    again = read_runs(tmp_path / "names.csv")[::-1]
    assert [(each.problem, each.message) for each in again] == [(name, name) for name in NAMES]
    cells = re.split("[,;\t\n]", (tmp_path / "names.csv").read_text("utf-8"))
    assert not [cell for cell in cells if cell.strip(' "').startswith(tuple("=+-@"))]
    assert len(details(Comparison(again)).encode().splitlines()) == 2 + len(NAMES)
    assert summarize(Comparison(again[::-1]), "auto").encode().endswith(b"M\\udcfcller.nl")


def test_a_race_is_summarized_by_iterations_and_the_times_with_set_up_and_again():
    def raced(problem, solver, iterations, setup_seconds, seconds):
        times = {"setup_seconds": setup_seconds, "seconds": seconds, "repeat_seconds": seconds}
        return replace(run(problem, solver, 1), command="race", iterations=iterations, **times)

    runs = [raced("A", "auto", 9, 7.0, 1.0), raced("A", "ipopt-exact", 1, 0.0, 1.0)]
    runs += [raced("B", "auto", 5, 0.0, 0.08), raced("B", "ipopt-exact", 5, 0.005, 0.005)]
    cells = summarize(Comparison(runs), "ipopt-exact").splitlines()[2].replace("|", " ").split()
    # B is too quick to be slow.
    assert cells == ["auto", "2/2", "2", "3.00", "8.00", "4.00", "1", "0", "0"]


def test_ratios_cover_only_the_problems_that_both_solve():
    comparison = Comparison(RUNS)
    assert comparison.mean_ratio("auto", "scipy", "functions") == pytest.approx(np.sqrt(2 / 8))
    assert comparison.minima("auto", "scipy") == (1, 0)
    assert comparison.minima("scipy", "auto") == (0, 1)
    cells = summarize(comparison, "scipy").splitlines()[2].replace("|", " ").split()
    assert cells == ["auto", "3/4", "2", "0.50", "0.50", "1.00", "1.00", "1", "0"]


def test_profiles_follow_the_definition_of_dolan_and_more():
    ratios = Comparison(RUNS).performance_ratios("functions")
    assert ratios.tolist() == [[1, 8], [2, 1], [1, np.inf], [np.inf, np.inf]]
    assert np.array(profile(ratios[:, 0], 16)).tolist() == [[1, 2, 16], [0.5, 0.75, 0.75]]
    assert np.array(profile(ratios[:, 1], 16)).tolist() == [[1, 8, 16], [0.25, 0.5, 0.5]]


def test_an_interrupted_problem_is_left_out():
    assert "every solver ran them: 1." in summarize(Comparison(RUNS[:3]), "scipy")


def test_runs_that_cannot_be_compared_are_refused():
    with pytest.raises(InputError, match="different tolerances"):
        Comparison([*RUNS, replace(run("E", "auto", 1), tolerance=1e-6)])
    with pytest.raises(InputError, match="run and race"):
        Comparison([*RUNS, replace(run("E", "auto", 1), command="race")])
    with pytest.raises(InputError, match="two runs of auto on A"):
        Comparison([*RUNS, run("A", "auto", 11)])


def test_a_file_that_is_given_twice_counts_once(tmp_path):
    path = write(tmp_path / "runs.csv", [replace(each, repeat_seconds=np.nan) for each in RUNS])
    assert len(Comparison(read_runs(path) + read_runs(path)).rows) == 4


def test_a_file_reads_back_exactly(tmp_path):
    runs = [replace(RUNS[0], solver="a:b=1,c=2", objective=1 / 3, message='μ; "x",\ny'), *RUNS]
    assert read_runs(write(tmp_path / "runs.csv", runs)) == runs


@pytest.mark.parametrize(
    "save",
    [
        lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
        lambda text: text.replace(",", "\t").encode("utf-16"),
        lambda text: text.replace(",", ";").replace(".", ",").encode(),
        lambda text: ("Résultats\n\n" + text.replace("\n", "\n,,\n")).encode("cp1252"),
    ],
)
def test_a_file_that_a_spreadsheet_saved_reads_the_same(tmp_path, save):
    path = write(tmp_path / "runs.csv")
    path.write_bytes(save(path.read_text()))
    assert read_runs(path) == RUNS


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("\n4,", "\n5,", "format 5, and this regqn reads formats up to 4"),
        (",0.125", ",-1", "line 2: '-1' is not a valid entry for 'repeat_seconds'"),
        (",run,", ",walk,", "line 2: the command must be 'run' or 'race'"),
        (",80,80,", ",many,80,", "line 3: 'many' is not a valid entry for 'functions'"),
        (",0.5,", ",,", "line 2: a solved run cannot have '' for 'seconds'"),
        ("gradients", "slopes", "'gradients' is missing"),
        ("format", "version", "not a file of regqn-bench"),
        (",0.25,", ",0,25,", "line 2: the row has more entries"),
    ],
)
def test_a_bad_file_is_refused_with_the_cause(tmp_path, old, new, message):
    path = write(tmp_path / "runs.csv")
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(InputError, match=message):
        read_runs(path)

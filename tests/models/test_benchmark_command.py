import pytest

from regqn_backend.methods import METHODS
from regqn_models.benchmark.command import main
from regqn_models.benchmark.records import read_runs
from regqn_models.benchmark.solvers import parse_solvers


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def table_rows(output):
    return [line.replace("|", " ").split() for line in output.splitlines() if "|" in line][2:]


def test_a_run_writes_a_file_from_which_report_gives_the_same_summary(tmp_path, capsys):
    pytest.importorskip("matplotlib")
    earlier = tmp_path / "regqn-bench-1.csv"
    earlier.write_text("kept")
    command = "--solvers auto auto:memory=3 scipy --problems WOODS TORSION1:25 --size 12"
    assert main([*command.split(), "--option", "memory=7"]) == 0
    output = capsys.readouterr()
    assert "[6/6] TORSION1:25 scipy: solved" in output.err
    assert [row[:2] for row in table_rows(output.out)] == [
        [solver, "2/2"] for solver in ("auto", "auto:memory=3", "scipy")
    ]
    runs = read_runs(tmp_path / "regqn-bench-2.csv")
    assert [run.options for run in runs[:3]] == ["memory=7", "memory=3", "maxcor=7"]
    assert [run.variables for run in runs] == [12] * 3 + [25] * 3
    assert (tmp_path / "regqn-bench-2.png").read_bytes().startswith(b"\x89PNG")
    assert earlier.read_text() == "kept"

    assert main(["report", "regqn-bench-2.csv", "--plot", "again.svg"]) == 0
    assert table_rows(capsys.readouterr().out) == table_rows(output.out)
    assert "Gradient evaluations" in (tmp_path / "again.svg").read_text()
    assert main(["report", "regqn-bench-2.csv", "--solvers", "auto", "--details"]) == 0
    assert "scipy" not in capsys.readouterr().out


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("--solvers reg-lbgfs", "Did you mean 'reg-lbfgs'"),
        ("--problems WOOD", "Did you mean 'WOODS'"),
        ("--problems WOODS:2", "size of WOODS"),
        ("--problems WOODS:many", "not a plain number"),
        ("--option memroy=3", "memory"),
        ("--option memory", "NAME=VALUE"),
        ("--option tol=1", "Use --tol"),
        ("--reference ipopt", "Unknown reference"),
        ("--csv absent/runs.csv", "absent"),
        ("report absent.csv", "absent.csv"),
        ("iteration --solvers ipopt-exact", "Only the methods of regqn"),
        ("race --solvers auto scipy", "lacks scipy"),
    ],
)
def test_bad_input_is_named_before_anything_runs(command, message, tmp_path, capsys):
    assert main(command.split()) == 2
    assert message in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("command", ["--tol 0", "--time-limit nan", "--size 1.5", "--plot a.doc"])
def test_a_value_out_of_range_is_refused(command, capsys):
    with pytest.raises(SystemExit):
        main(command.split())
    assert f"argument {command.split()[0]}" in capsys.readouterr().err


def test_all_stands_for_every_method():
    assert [solver.name for solver in parse_solvers(["all"])] == list(METHODS)


def test_list(capsys):
    assert main(["list"]) == 0
    assert {"auto", "ipopt-exact", "NCB20", "hs"} <= set(capsys.readouterr().out.split())


def test_iteration_measures_the_memory_of_the_pairs(capsys):
    assert main(["iteration", "--solvers", "reg-lbfgs", "--sizes", "1e4", "--memory", "8"]) == 0
    rows = table_rows(capsys.readouterr().out)
    assert [row[:2] for row in rows] == [["scipy", "10000"], ["reg-lbfgs", "10000"]]
    assert all(2 * 8 < float(row[4]) < 2 * 8 + 60 for row in rows)


def test_pyomo_times_a_solve(capsys):
    assert main(["pyomo", "--sizes", "200"]) == 0
    [row] = table_rows(capsys.readouterr().out)
    assert (row[0], len(row)) == ("200", 6)

import pytest

from regqn_models.benchmark.command import main
from regqn_models.benchmark.large_models import measure


@pytest.mark.parametrize("job", ["deblurring", "deblurring-flux", "portfolio"])
def test_both_solvers_reach_the_same_minimum(job):
    ours, peers = (measure(job, 256, is_ours) for is_ours in (True, False))
    assert ours[3] == "yes"
    assert float(ours[4]) == pytest.approx(float(peers[4]), rel=1e-3)


def test_the_command_prints_a_row_for_each_solver(capsys):
    assert main(["large", "--jobs", "entropy", "--size", "256"]) == 0
    rows = [
        line.replace("|", " ").split()
        for line in capsys.readouterr().out.splitlines()
        if "entropy" in line
    ]
    assert [row[1] for row in rows] == ["auto", "ipopt-lbfgs"]
    assert rows[0][3] == "yes"

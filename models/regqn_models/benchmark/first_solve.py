"""What a short script waits for: a new process imports CasADi and solves one tiny problem."""

import subprocess
import sys
import time

from regqn_models.benchmark.records import Outcome
from regqn_models.benchmark.table import format_table
from regqn_models.benchmark.worker import WorkerFailure, one_thread_by_default

_SCRIPT = """
import sys
import casadi
if sys.argv[1] == "regqn":
    import regqn
x = casadi.SX.sym("x", 2)
nlp = {"x": x, "f": casadi.sumsqr(x - 2), "g": x[0] * x[1]}
casadi.nlpsol("solver", sys.argv[1], nlp, {"error_on_fail": True})(ubg=1)
"""


def script_seconds(plugin: str) -> float:
    """From the start of the process to its end."""
    began = time.perf_counter()
    with one_thread_by_default():
        command = [sys.executable, "-c", _SCRIPT, plugin]
        run = subprocess.run(command, capture_output=True, encoding="utf-8", errors="replace")
    if run.returncode:
        cause = run.stderr.strip().rpartition("\n")[2] or f"It ended with code {run.returncode}."
        raise WorkerFailure(Outcome.ERROR, f"The solve with {plugin} failed. {cause}")
    return time.perf_counter() - began


def compare_first_solves(repeats: int) -> str:
    """The least time of each solver. They take turns, so that a busy spell slows both."""
    pairs = [(script_seconds("ipopt"), script_seconds("regqn")) for _ in range(repeats)]
    theirs, ours = (min(times) for times in zip(*pairs, strict=True))
    rows = [
        [name, f"{seconds:.3f}", f"{seconds / theirs:.2f}"]
        for name, seconds in (("ipopt-exact", theirs), ("regqn", ours))
    ]
    return format_table(["solver", "seconds", "ratio"], rows)

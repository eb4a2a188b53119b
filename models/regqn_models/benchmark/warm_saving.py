"""The evaluations that `warm_start` saves in the loop of the example `control`."""

from contextlib import closing

from regqn_models.benchmark.table import format_table
from regqn_models.benchmark.worker import Worker
from regqn_models.examples.control import run_loop


def compare_warm_starts(steps: int) -> str:
    """A row without the option, and a row with it."""
    with closing(Worker()) as worker:
        cold, warm = (
            sum(worker.call(run_loop, steps, warm_start, seconds=float("inf")).evaluations)
            for warm_start in (False, True)
        )
    rows = [
        [setting, str(steps), str(count), f"{count / cold:.2f}"]
        for setting, count in (("false", cold), ("true", warm))
    ]
    return format_table(["warm_start", "solves", "evaluations", "ratio"], rows)

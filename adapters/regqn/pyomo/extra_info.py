"""What programs read from `results.extra_info` after a solve with Ipopt."""

from collections.abc import Callable
from typing import Any, TypeAlias

from pyomo.common.config import ADVANCED_OPTION, ConfigValue

from regqn.pyomo.report import Report
from regqn_backend.result import Progress, Result
from regqn_backend.run.ipopt_log import final_values, record

# It gets each iteration's record, and a true result stops the solve.
Observer: TypeAlias = Callable[[dict[str, Any]], bool | None]


class IterationLog:
    """A callback that numbers the iterations of all the runs of one solve in a row."""

    def __init__(self, sign: float, observer: Observer | None) -> None:
        self.records: list[dict[str, Any]] = []
        self._sign, self._observer = sign, observer

    def __call__(self, progress: Progress) -> bool | None:
        if self.records and not progress.iteration:
            return None
        entries = record(progress, len(self.records), self._sign * progress.objective)
        self.records.append(entries)
        return None if self._observer is None else self._observer(entries)


def add_ipopts_keys(extra_info: Any, report: Report, result: Result) -> None:
    # Too long to display, and so hidden, as Pyomo hides Ipopt's.
    extra_info.add("iteration_log", ConfigValue(visibility=ADVANCED_OPTION))
    extra_info.iteration_log = report.iteration_log
    extra_info.return_code = 0
    if report.problem is not None:
        values = final_values(report.problem, result.solution)
        extra_info.update(values | {"final_scaled_results": values})

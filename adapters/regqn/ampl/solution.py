"""The .sol file."""

from collections.abc import Iterator

import numpy as np

from regqn.expressions.model import Answer
from regqn.version import __version__
from regqn_backend.result import Result
from regqn_backend.status import Status

# AMPL's solve_result_num. A stalled run counts as a limit, and not among the 100s ("solved?"),
# because Pyomo reports those as optimal.
CODES = {
    Status.SOLVED: 0,
    Status.INFEASIBLE: 200,
    Status.UNBOUNDED: 300,
    Status.ITERATION_LIMIT: 400,
    Status.TIME_LIMIT: 401,
    Status.EVALUATION_LIMIT: 402,
    Status.MEMORY_LIMIT: 403,
    Status.STALLED: 410,
    Status.STOPPED: 420,
    Status.NOT_FINITE: 500,
    Status.WRONG_GRADIENT: 501,
}

_REAL_VARIABLE_SUFFIX = 4


def solution_text(result: Result, answer: Answer) -> str:
    return "".join(f"{line}\n" for line in _lines(result, answer))


def _lines(result: Result, answer: Answer) -> Iterator[object]:
    rows, variables = len(answer.duals), len(answer.x)
    # A blank line would end the message.
    yield f"regqn {__version__}: {' '.join(result.message.split())}"
    yield from ("", "Options", 3, 1, 1, 0, rows, rows, variables, variables)
    # Multipliers are NaN if the start was never evaluated, which not every reader accepts.
    yield from np.nan_to_num(answer.duals).tolist()
    yield from answer.x.tolist()
    yield f"objno 0 {CODES[result.status]}"
    if not variables:
        return
    for name, values in answer.variable_suffixes().items():
        yield f"suffix {_REAL_VARIABLE_SUFFIX} {variables} {len(name) + 1} 0 0"
        yield name
        for index, value in enumerate(np.nan_to_num(values).tolist()):
            yield f"{index} {value}"

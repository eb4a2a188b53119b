"""The .sol file."""

from collections.abc import Iterator, Sequence
from itertools import product

import numpy as np
from numpy.typing import ArrayLike

from regqn.ampl.header import Header
from regqn.expressions.data import Answer
from regqn.version import __version__
from regqn_backend.result import Conflict, Result
from regqn_backend.status import Status

# AMPL's solve_result_num. A stalled run counts as a limit, and not among the 100s ("solved?"),
# because Pyomo reports those as optimal.
CODES = {
    Status.SOLVED: 0,
    Status.ACCEPTABLE: 1,  # as Ipopt reports it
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

_REAL_SUFFIX = {"variable": 4, "constraint": 5}
_USUAL_OPTIONS = [1, 1, 0]


def solution_text(result: Result, answer: Answer, header: Header, objective: int | None) -> str:
    """Text, which AMPL reads whichever form it wrote. `objective` is as given to `read_nl`."""
    return "".join(f"{line}\n" for line in _lines(result, answer, header, objective))


def _lines(
    result: Result, answer: Answer, header: Header, objective: int | None
) -> Iterator[object]:
    rows, variables = len(answer.duals), len(answer.x)
    # A blank line would end the message.
    yield f"regqn {__version__}: {' '.join(result.message.split())}"
    options, tolerance = header.options or _USUAL_OPTIONS, header.tolerance
    # A count that is too large by 2 announces the tolerance.
    yield from ("", "Options", len(options) + (0 if tolerance is None else 2), *options)
    yield from (rows, rows, variables, variables)
    if tolerance is not None:
        yield tolerance
    # Multipliers are NaN if the start was never evaluated, which not every reader accepts.
    yield from np.nan_to_num(answer.duals).tolist()
    yield from answer.x.tolist()
    yield f"objno {0 if objective is None else objective - 1} {CODES[result.status]}"
    for name, values in answer.variable_suffixes().items():
        yield from _suffix(name, "variable", range(variables), values)
    yield from _conflict_suffixes(result.conflicts)


def _conflict_suffixes(conflicts: Sequence[Conflict]) -> Iterator[str]:
    """`conflict_lower` and `conflict_upper` hold how far each conflicting bound must move."""
    for side, kind in product(("lower", "upper"), _REAL_SUFFIX):
        amounts = {
            each.index: each.relaxation
            for each in conflicts
            if (each.side, each.kind) == (side, kind)
        }
        yield from _suffix(f"conflict_{side}", kind, list(amounts), list(amounts.values()))


def _suffix(name: str, kind: str, indices: Sequence[int], values: ArrayLike) -> Iterator[str]:
    if indices:
        yield f"suffix {_REAL_SUFFIX[kind]} {len(indices)} {len(name) + 1} 0 0"
        yield name
        for index, value in zip(indices, np.nan_to_num(values).tolist(), strict=True):
            yield f"{index} {value}"

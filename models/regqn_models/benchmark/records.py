"""The result of a run, and the CSV file that holds one run a row."""

import csv
import io
import math
import re
from collections.abc import Iterator
from dataclasses import astuple, dataclass, fields
from enum import Enum
from pathlib import Path
from typing import Any, TextIO
from urllib.parse import unquote

from regqn_backend.errors import InputError
from regqn_models.benchmark.text import read_text

FORMAT_VERSION = 4
_FIRST_FORMAT = {"iterations": 2, "command": 2, "repeat_seconds": 3}  # of the later columns
_FIRST_ESCAPED = 4  # the format from which texts hold escapes such as %3D
# The escape's own sign; what is no text, or ends a line; a space at the end, which a reader strips;
# and what could start a formula, also in a spreadsheet that splits cells at semicolons.
_UNSAFE = re.compile(r"[%\x00-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff]|\s\Z|\A[^\w.(]|;(?! ?\w)")


class Outcome(str, Enum):
    SOLVED = "solved"
    FAILED = "failed"  # the solver gave up
    FALSE_SUCCESS = "false success"  # the solver claimed a point that fails the test
    EVALUATION_LIMIT = "evaluation limit"
    TIME_LIMIT = "time limit"
    UNSUPPORTED = "unsupported"  # the solver does not take this kind of problem
    ERROR = "error"  # an exception
    CRASHED = "crashed"  # the process died
    HUNG = "hung"  # the process had to be killed

    def __str__(self) -> str:
        return self.value


@dataclass
class Run:
    """The fields are the CSV's columns, after `format`."""

    source: str
    problem: str
    solver: str
    options: str
    tolerance: float
    variables: int = 0
    constraints: int = 0
    outcome: Outcome = Outcome.ERROR
    functions: int = 0
    gradients: int = 0
    hessians: int = 0
    seconds: float = math.nan
    setup_seconds: float = math.nan
    objective: float = math.nan
    error: float = math.nan
    message: str = ""
    iterations: int = 0
    command: str = "run"
    repeat_seconds: float = math.nan  # in a race, of a second solve with the same solver

    @property
    def is_race(self) -> bool:
        return self.command == "race"

    @property
    def solved(self) -> bool:
        return self.outcome is Outcome.SOLVED

    @property
    def total_seconds(self) -> float:
        return self.setup_seconds + self.seconds


_TYPES: dict[str, Any] = {"format": int} | {field.name: field.type for field in fields(Run)}
_COSTS = ("functions", "gradients", "iterations", "seconds", "setup_seconds")


class RunWriter:
    """Writes each run at once, so that an interrupted benchmark keeps what it has measured."""

    def __init__(self, stream: TextIO) -> None:
        self._stream, self._writer = stream, csv.writer(stream, lineterminator="\n")
        self._writer.writerow(_TYPES)

    def write(self, run: Run) -> None:
        self._writer.writerow([FORMAT_VERSION, *map(_escaped, astuple(run))])
        self._stream.flush()


def _escaped(cell: Any) -> Any:
    if type(cell) is not str:
        return cell
    # A file's name that is not UTF-8 holds lone surrogates.
    return _UNSAFE.sub(
        lambda found: "".join(f"%{byte:02X}" for byte in found[0].encode(errors="surrogatepass")),
        cell,
    )


def read_runs(path: Path) -> list[Run]:
    """Reads a file of `RunWriter`, also after a spreadsheet has saved it."""
    runs = []
    for number, cells, decimal_comma in _rows(path):
        try:
            runs.append(_parse(cells, decimal_comma))
        except InputError as error:
            raise InputError(f"{path}, line {number}: {error}") from None
    if not runs:
        raise InputError(f"{path} holds no runs.")
    return runs


def _rows(path: Path) -> Iterator[tuple[int, dict[str, str], bool]]:
    text = read_text(path)
    delimiter = _delimiter(text, path)
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    header: list[str] = []
    try:
        for row in reader:
            cells = [cell.strip() for cell in row]
            if not header:
                header = _as_header(cells)
            elif any(cells) and len(cells) > len(header):
                raise csv.Error("the row has more entries than the header")
            elif any(cells):
                yield reader.line_num, dict(zip(header, cells, strict=False)), delimiter != ","
    except csv.Error as error:
        raise InputError(f"{path}, line {reader.line_num}: {error}.") from None


def _delimiter(text: str, path: Path) -> str:
    """The one that splits some line into a header. Lines above the header are a title."""
    for line in text.split("\n"):
        for delimiter in ",;\t":
            if _as_header([cell.strip().strip('"') for cell in line.split(delimiter)]):
                return delimiter
    raise InputError(f"{path} is not a file of regqn-bench: no header has the column 'format'.")


def _as_header(cells: list[str]) -> list[str]:
    names = [cell.lower() for cell in cells]
    return names if "format" in names and len(names) > 1 else []


def _parse(cells: dict[str, str], decimal_comma: bool) -> Run:
    def value(column: str) -> Any:
        if column not in cells:
            raise InputError(f"the column {column!r} is missing.")
        try:
            if _TYPES[column] is str and version >= _FIRST_ESCAPED:
                return unquote(cells[column], errors="surrogatepass")
            return _convert(cells[column], _TYPES[column], decimal_comma)
        except ValueError:
            raise InputError(f"{cells[column]!r} is not a valid entry for {column!r}.") from None

    if (version := value("format")) > FORMAT_VERSION:
        raise InputError(
            f"the file has format {version}, and this regqn reads formats up to {FORMAT_VERSION}."
            " Upgrade regqn."
        )
    absent = [column for column, first in _FIRST_FORMAT.items() if version < first]
    run = Run(
        **{field.name: value(field.name) for field in fields(Run) if field.name not in absent}
    )
    if run.command not in ("run", "race"):
        raise InputError(f"the command must be 'run' or 'race', not {run.command!r}.")
    if not (run.problem and run.solver and run.tolerance > 0):
        raise InputError("a run needs a problem, a solver and a positive tolerance.")
    for column in _COSTS if run.solved else ():
        if not 0 <= getattr(run, column) < math.inf:
            raise InputError(f"a solved run cannot have {cells[column]!r} for {column!r}.")
    if run.repeat_seconds < 0 or run.repeat_seconds == math.inf:
        raise InputError(f"{cells['repeat_seconds']!r} is not a valid entry for 'repeat_seconds'.")
    return run


def _convert(cell: str, kind: Any, decimal_comma: bool) -> Any:
    if kind is float:
        return float(cell.replace(",", ".") if decimal_comma else cell) if cell else math.nan
    if kind is int:
        return int(cell.removesuffix(".0"))  # as pandas writes a column that once had a gap
    return Outcome(cell.lower()) if kind is Outcome else cell

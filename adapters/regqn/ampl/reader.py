"""An .nl file as a model, in one pass."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from regqn.ampl.binary import BinarySource, is_binary
from regqn.ampl.expression import read_expression, variable
from regqn.ampl.header import Header, read_header
from regqn.ampl.source import Field, read_bytes
from regqn.ampl.text import TextSource, split_lines
from regqn.expressions.graph import VARIABLE, Graph, Node
from regqn.expressions.model import AlgebraicModel, Data
from regqn.expressions.scaling import SCALING_SUFFIX, checked_factor
from regqn_backend.errors import InputError
from regqn_backend.problem import Matrix, Names, Scaling, Vector

# By the code that opens a line of bounds: the places in it of the lower and the upper one.
_BOUND_PLACES = {"0": (1, 2), "1": (0, 1), "2": (1, 0), "3": (0, 0), "4": (1, 1)}
_COMPLEMENTARITY = "5"
_REAL_SUFFIX = 4  # a flag in the kind, whose lower bits give the target
_SOS_SUFFIXES = ("sosno", "sos")


@dataclass(frozen=True)
class NlFile:
    model: AlgebraicModel
    data: Data
    names: Names
    header: Header


def read_nl(path: Path, objective: int | None = None) -> NlFile:
    """Read `path`, and the .col and .row files beside it if they exist. Raises InputError.

    `objective` picks one, counted from 1, or none with 0. Otherwise there must be no choice.
    """
    reader = _Reader(path)
    reader.read_segments()
    return reader.finish(objective)


class _Reader:
    """A segment opens with a letter and its numbers, and has a method here."""

    def __init__(self, path: Path) -> None:
        content = read_bytes(path)
        self._source = source = (BinarySource if is_binary(content) else TextSource)(path, content)
        self._header = header = read_header(source)
        self._graph = Graph()
        self._variables: list[Node | None] = [
            *(self._graph.leaf(VARIABLE, index) for index in range(header.variables)),
            *[None] * header.defined_variables,
        ]
        self._start, self._duals = np.zeros(header.variables), np.zeros(header.constraints)
        self._bounds = {"b": np.empty((2, 0)), "r": np.empty((2, 0))}
        self._maximized: set[int] = set()
        self._factors: dict[int, dict[int, float]] = {}  # by the suffix's target and the index
        # Both by the segment's letter and number, such as ("C", 3) and ("J", 3).
        self._nonlinear: dict[tuple[str, int], Node] = {}
        self._linear: dict[tuple[str, int], tuple[list[Node], list[float]]] = {}
        self._counts = dict.fromkeys("CJrd", header.constraints)
        self._counts |= dict.fromkeys("OG", header.objectives)
        self._counts |= dict.fromkeys("bx", header.variables)

        self._variable_names = _names(path.with_suffix(".col"), {"v": header.variables})
        rows = _names(path.with_suffix(".row"), {"c": header.constraints, "o": header.objectives})
        self._row_names, self._objectives = rows[: header.constraints], rows[header.constraints :]

    def read_segments(self) -> None:
        segments: dict[str, Callable[[str], None]] = {
            **dict.fromkeys("CO", self._read_nonlinear_part),
            **dict.fromkeys("JG", self._read_linear_part),
            **dict.fromkeys("rb", self._read_bounds),
            **dict.fromkeys("xd", self._read_guesses),
            "V": self._read_defined_variable,
            "S": self._read_suffix,
            "k": self._skip_column_counts,
        }
        while letter := self._source.letter_or_none():
            if letter not in segments:
                raise self._source.unexpected_letter("the start of a segment")
            segments[letter](letter)

    def finish(self, objective: int | None) -> NlFile:
        self._check_complete()
        chosen = self._choose_objective(objective)
        self._check_continuous()
        name = "" if chosen is None else self._objectives[chosen]
        names = Names(self._variable_names.__getitem__, self._row_names.__getitem__, name)
        root = None if chosen is None else self._row("O", "G", chosen)
        rows = [self._row("C", "J", index) for index in range(self._header.constraints)]
        maximize = chosen in self._maximized
        model = AlgebraicModel(self._graph, root, rows, maximize=maximize, names=names)
        (lower, upper), (row_lower, row_upper) = self._bounds["b"], self._bounds["r"]
        duals = self._duals if self._duals.any() else None
        data = Data(
            self._start, lower, upper, row_lower, row_upper, duals, scaling=self._scaling(chosen)
        )
        return NlFile(model, data, names, self._header)

    def _scaling(self, chosen: int | None) -> Scaling | None:
        def factors(target: int, names: list[str]) -> Vector:
            found = np.full(len(names), np.nan)
            for index, given in self._factors.get(target, {}).items():
                name = partial(names.__getitem__, index)
                found[index] = checked_factor(given, name, of_objective=target == 2)
            return found

        if not self._factors:
            return None
        objective = np.nan if chosen is None else factors(2, self._objectives)[chosen]
        return Scaling(factors(0, self._variable_names), factors(1, self._row_names), objective)

    def _row_key(self, letter: str, field: Field) -> tuple[str, int]:
        wanted = "a constraint" if letter in "CJ" else "an objective"
        key = letter, self._source.integer(field, wanted, self._counts[letter])
        if key in self._nonlinear or key in self._linear:
            raise self._source.error(f"the segment {letter}{key[1]} appears twice.")
        return key

    def _read_nonlinear_part(self, letter: str) -> None:
        if letter == "C":
            key = self._row_key(letter, *self._source.fields("i", "a constraint"))
        else:
            row, sense = self._source.fields("ii", "an objective and its sense")
            key = self._row_key(letter, row)
            if self._source.integer(sense, "a sense", 2):
                self._maximized.add(key[1])
        self._nonlinear[key] = read_expression(self._source, self._graph, self._variables)

    def _read_linear_part(self, letter: str) -> None:
        row, count = self._source.fields("ii", "a row and its number of terms")
        key = self._row_key(letter, row)
        self._linear[key] = self._read_terms(count, self._header.variables)

    def _read_terms(self, count: Field, limit: int) -> tuple[list[Node], list[float]]:
        source = self._source
        indices, weights = source.entries(source.length(count, "terms"), "a variable", limit)
        return [variable(source, self._variables, index) for index in indices], weights

    def _read_defined_variable(self, letter: str) -> None:
        source, limit = self._source, len(self._variables)
        word, count, *_ = source.fields("iii", "a defined variable and its terms", optional=1)
        index = source.integer(word, "a defined variable", limit)
        if self._variables[index] is not None:
            raise source.error(f"v{index} is defined already.")
        terms = self._read_terms(count, limit)
        self._variables[index] = self._add(
            read_expression(source, self._graph, self._variables), *terms
        )

    def _read_bounds(self, letter: str) -> None:
        source, wanted = self._source, "a code from 0 to 4 and its bounds"
        source.fields("", f"nothing after '{letter}'")
        if self._bounds[letter].size:
            raise self._source.error(f"the segment {letter} appears twice.")
        bounds: Matrix = np.empty((2, self._counts[letter]))
        for index in range(self._counts[letter]):
            code = source.letter("a line of bounds")
            if code == _COMPLEMENTARITY and letter == "r":
                name = self._row_names[index]
                raise source.error(f"regqn cannot handle the complementarity constraint '{name}'.")
            if code not in _BOUND_PLACES:
                raise source.unexpected_letter(wanted)
            lower, upper = _BOUND_PLACES[code]
            sides = source.fields("d" * max(lower, upper), wanted)
            bounds[0, index] = source.number(sides[lower - 1]) if lower else -np.inf
            bounds[1, index] = source.number(sides[upper - 1]) if upper else np.inf
        self._bounds[letter] = bounds

    def _read_guesses(self, letter: str) -> None:
        guesses, wanted = (
            (self._start, "a variable") if letter == "x" else (self._duals, "a constraint")
        )
        count = self._read_length("initial values")
        indices, values = self._source.entries(count, wanted, len(guesses))
        guesses[indices] = values

    def _read_suffix(self, letter: str) -> None:
        """A value of 0 is AMPL's way to say that there is none."""
        source, header = self._source, self._header
        kind, count, name = source.fields("iis", "a suffix's kind, length and name")
        flags = source.integer(kind, "a suffix's kind")
        target, layout = flags % 4, "id" if flags & _REAL_SUFFIX else "ii"
        limit = (header.variables, header.constraints, header.objectives, 1)[target]
        entries = source.entries(source.length(count, "suffix values"), "an index", limit, layout)
        given = {index: value for index, value in zip(*entries, strict=True) if value}
        if name == SCALING_SUFFIX:
            self._factors.setdefault(target, {}).update(given)
        if name in _SOS_SUFFIXES and target == 0 and given:
            raise source.error(
                f"variable '{self._variable_names[min(given)]}' is in an SOS constraint, which"
                " regqn cannot handle. Remove it, or use a mixed-integer solver."
            )

    def _skip_column_counts(self, letter: str) -> None:
        for _ in range(self._read_length("column counts")):
            self._source.integer(self._source.record("i", "a column count")[0], "a column count")

    def _read_length(self, wanted: str) -> int:
        (count,) = self._source.fields("i", f"the number of {wanted}")
        return self._source.length(count, wanted)

    def _check_complete(self) -> None:
        """A file cut between two segments reads well, so compare it with its header."""
        header = self._header
        missing = [
            f"the segment {letter}{index}"
            for letter in "CO"
            for index in range(self._counts[letter])
            if (letter, index) not in self._nonlinear
        ]
        for letter, bounds in self._bounds.items():
            if bounds.shape[1] < self._counts[letter]:
                missing.append(f"the segment {letter}")
        for letter, announced in (("J", header.jacobian_entries), ("G", header.gradient_entries)):
            found = sum(len(nodes) for key, (nodes, _) in self._linear.items() if key[0] == letter)
            if found < announced:
                missing.append(f"{announced - found} of the {announced} {letter} entries")
        if None in self._variables:
            missing.append(f"the segment V{self._variables.index(None)}")
        if missing:
            raise self._source.error(
                f"the file ends without {missing[0]} that its header announces. Is it truncated?"
            )
        if not self._source.is_terminated:
            doubt = "the last line has no line end. If the file is truncated, its number is wrong."
            warnings.warn(str(self._source.error(doubt)), stacklevel=1)

    def _choose_objective(self, number: int | None) -> int | None:
        count = len(self._objectives)
        if number is None and count > 1:
            first, second = self._objectives[:2]
            raise InputError(
                f"The model has {count} objectives, '{first}' and '{second}' among them. Choose"
                " one with objno=1, objno=2 and so on, or drop all but one."
            )
        if number is not None and number > count:
            raise InputError(f"Option 'objno' is {number}, but the model has {count} objectives.")
        number = count if number is None else number
        return number - 1 if number else None

    def _check_continuous(self) -> None:
        lower, upper = self._bounds["b"]
        for index in self._header.discrete:
            if lower[index] != upper[index]:
                raise InputError(
                    f"Variable '{self._variable_names[index]}' is integer, and regqn solves"
                    " continuous models. Fix it, or relax its integrality."
                )

    def _row(self, nonlinear: str, linear: str, index: int) -> Node:
        terms = self._linear.get((linear, index), ([], []))
        return self._add(self._nonlinear[nonlinear, index], *terms)

    def _add(self, node: Node, terms: list[Node], weights: list[float]) -> Node:
        return self._graph.sum([node, *terms], [1.0, *weights]) if any(weights) else node


def _names(path: Path, counts: dict[str, int]) -> list[str]:
    """The names in `path`, or numbered ones if it is absent or belongs to another model."""
    numbered = [f"{prefix}{index}" for prefix, count in counts.items() for index in range(count)]
    if not path.is_file():
        return numbered
    names = [name for line in split_lines(read_bytes(path)) if (name := line.strip())]
    return names if len(names) == len(numbered) else numbered

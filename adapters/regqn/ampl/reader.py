"""A text .nl file as a model, in one pass."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from regqn.ampl.expression import read_expression, variable
from regqn.ampl.header import read_header
from regqn.ampl.lines import Lines, read_lines
from regqn.expressions.graph import VARIABLE, Graph, Node
from regqn.expressions.model import AlgebraicModel, Data
from regqn.expressions.scaling import SCALING_SUFFIX, checked_factor
from regqn_backend.errors import InputError
from regqn_backend.problem import Matrix, Names, Scaling, Vector

# By the code that opens a line of bounds: the places in it of the lower and the upper one.
_BOUND_PLACES = {"0": (1, 2), "1": (0, 1), "2": (1, 0), "3": (0, 0), "4": (1, 1)}
_SOS_SUFFIXES = ("sosno", "sos")


@dataclass(frozen=True)
class NlFile:
    model: AlgebraicModel
    data: Data
    names: Names


def read_nl(path: Path) -> NlFile:
    """Read `path`, and the .col and .row files beside it if they exist. Raises InputError."""
    reader = _Reader(path)
    reader.read_segments()
    return reader.finish()


class _Reader:
    """A segment opens with a letter and its numbers, and has a method here."""

    def __init__(self, path: Path) -> None:
        self._lines = lines = Lines(path)
        self._header = header = read_header(lines)
        self._graph = Graph()
        self._variables: list[Node | None] = [
            *(self._graph.leaf(VARIABLE, index) for index in range(header.variables)),
            *[None] * header.defined_variables,
        ]
        self._start, self._duals = np.zeros(header.variables), np.zeros(header.constraints)
        self._bounds = {"b": np.empty((2, 0)), "r": np.empty((2, 0))}
        self._maximize = False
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
        segments: dict[str, Callable[[str, str], None]] = {
            **dict.fromkeys("CO", self._read_nonlinear_part),
            **dict.fromkeys("JG", self._read_linear_part),
            **dict.fromkeys("rb", self._read_bounds),
            **dict.fromkeys("xd", self._read_guesses),
            "V": self._read_defined_variable,
            "S": self._read_suffix,
            "k": self._skip_column_counts,
        }
        while line := self._lines.next_or_none():
            if line[0] not in segments:
                raise self._lines.unexpected("the start of a segment", line)
            segments[line[0]](line[0], line[1:])

    def finish(self) -> NlFile:
        self._check_complete()
        self._check_supported()
        names = Names(
            self._variable_names.__getitem__, self._row_names.__getitem__, "".join(self._objectives)
        )
        objective = self._row("O", "G", 0) if self._objectives else None
        rows = [self._row("C", "J", index) for index in range(self._header.constraints)]
        model = AlgebraicModel(self._graph, objective, rows, maximize=self._maximize, names=names)
        (lower, upper), (row_lower, row_upper) = self._bounds["b"], self._bounds["r"]
        duals = self._duals if self._duals.any() else None
        data = Data(self._start, lower, upper, row_lower, row_upper, duals, scaling=self._scaling())
        return NlFile(model, data, names)

    def _scaling(self) -> Scaling | None:
        def factors(target: int, names: list[str]) -> Vector:
            found = np.full(len(names), np.nan)
            for index, given in self._factors.get(target, {}).items():
                name = partial(names.__getitem__, index)
                found[index] = checked_factor(given, name, of_objective=target == 2)
            return found

        if not self._factors:
            return None
        objective = factors(2, self._objectives)[0] if self._objectives else np.nan
        return Scaling(factors(0, self._variable_names), factors(1, self._row_names), objective)

    def _row_key(self, letter: str, word: str) -> tuple[str, int]:
        wanted = "a constraint" if letter in "CJ" else "an objective"
        key = letter, self._lines.integer(word, wanted, self._counts[letter])
        if key in self._nonlinear or key in self._linear:
            raise self._lines.error(f"the segment {letter}{key[1]} appears twice.")
        return key

    def _read_nonlinear_part(self, letter: str, text: str) -> None:
        if letter == "O":
            text, sense = self._lines.words(text, 2, 2, "an objective and its sense")
            self._maximize = bool(self._lines.integer(sense, "a sense", 2))
        key = self._row_key(letter, text)
        self._nonlinear[key] = read_expression(self._lines, self._graph, self._variables)

    def _read_linear_part(self, letter: str, text: str) -> None:
        row, count = self._lines.words(text, 2, 2, "a row and its number of terms")
        key = self._row_key(letter, row)
        self._linear[key] = self._read_terms(count, self._header.variables)

    def _read_terms(self, count: str, limit: int) -> tuple[list[Node], list[float]]:
        lines = self._lines
        indices, weights = lines.entries(lines.length(count, "terms"), "a variable", limit)
        return [variable(lines, self._variables, index) for index in indices], weights

    def _read_defined_variable(self, letter: str, text: str) -> None:
        lines, limit = self._lines, len(self._variables)
        word, count, *_ = lines.words(text, 2, 3, "a defined variable and its number of terms")
        index = lines.integer(word, "a defined variable", limit)
        if self._variables[index] is not None:
            raise lines.error(f"v{index} is defined already.")
        terms = self._read_terms(count, limit)
        self._variables[index] = self._add(
            read_expression(lines, self._graph, self._variables), *terms
        )

    def _read_bounds(self, letter: str, text: str) -> None:
        self._lines.words(text, 0, 0, f"nothing after '{letter}'")
        if self._bounds[letter].size:
            raise self._lines.error(f"the segment {letter} appears twice.")
        bounds: Matrix = np.empty((2, self._counts[letter]))
        for index in range(self._counts[letter]):
            line = self._lines.next("a line of bounds")
            words = line.split()
            places = _BOUND_PLACES.get(words[0])
            if places is None or len(words) != max(places) + 1:
                raise self._lines.unexpected("a code from 0 to 4 and its bounds", line)
            lower, upper = places
            bounds[0, index] = self._lines.number(words[lower]) if lower else -np.inf
            bounds[1, index] = self._lines.number(words[upper]) if upper else np.inf
        self._bounds[letter] = bounds

    def _read_guesses(self, letter: str, text: str) -> None:
        guesses, wanted = (
            (self._start, "a variable") if letter == "x" else (self._duals, "a constraint")
        )
        count = self._lines.length(text, "initial values")
        indices, values = self._lines.entries(count, wanted, len(guesses))
        guesses[indices] = values

    def _read_suffix(self, letter: str, text: str) -> None:
        """A value of 0 is AMPL's way to say that there is none."""
        lines, header = self._lines, self._header
        kind, count, name = lines.words(text, 3, 3, "a suffix's kind, length and name")
        target = lines.integer(kind, "a suffix's kind") % 4
        limit = (header.variables, header.constraints, header.objectives, 1)[target]
        entries = lines.entries(lines.length(count, "suffix values"), "an index", limit)
        given = {index: value for index, value in zip(*entries, strict=True) if value}
        if name == SCALING_SUFFIX:
            self._factors.setdefault(target, {}).update(given)
        if name in _SOS_SUFFIXES and target == 0 and given:
            raise lines.error(
                f"variable '{self._variable_names[min(given)]}' is in an SOS constraint, which"
                " regqn cannot handle. Remove it, or use a mixed-integer solver."
            )

    def _skip_column_counts(self, letter: str, text: str) -> None:
        for _ in range(self._lines.length(text, "column counts")):
            self._lines.integer(self._lines.next("a column count"), "a column count")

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
            raise self._lines.error(
                f"the file ends without {missing[0]} that its header announces. Is it truncated?"
            )
        if not self._lines.is_terminated:
            doubt = "the last line has no line end. If the file is truncated, its number is wrong."
            warnings.warn(str(self._lines.error(doubt)), stacklevel=1)

    def _check_supported(self) -> None:
        if len(self._objectives) > 1:
            first, second = self._objectives[:2]
            raise InputError(
                f"The model has {len(self._objectives)} objectives, '{first}' and '{second}' among"
                " them. Deactivate or drop all but one."
            )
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
    names = [name for line in read_lines(path) if (name := line.strip())]
    return names if len(names) == len(numbered) else numbered

"""An .nl file as a model, in one pass.

A damaged header may announce millions of variables. So no object is made for a variable or a row
before the file has shown it.
"""

import math
import warnings
from array import array
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import chain, islice
from pathlib import Path

import numpy as np

from regqn.ampl.binary import BinarySource, is_binary
from regqn.ampl.expression import Variables, read_expression
from regqn.ampl.header import Header, read_header
from regqn.ampl.source import Field, read_bytes
from regqn.ampl.text import TextSource, split_lines
from regqn.expressions.complementarity import Condition
from regqn.expressions.data import Data
from regqn.expressions.graph import Graph, Node
from regqn.expressions.model import AlgebraicModel
from regqn.expressions.scaling import SCALING_SUFFIX, checked_factor
from regqn_backend.errors import InputError
from regqn_backend.problem import Names, Scaling, Vector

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
        self._variables = Variables(source, self._graph, header.variables, header.defined_variables)
        self._guesses: dict[str, tuple[list[int], list[float]]] = {"x": ([], []), "d": ([], [])}
        self._complements: dict[int, tuple[int, int]] = {}  # by row: the sides, and the variable
        self._bounds = {"b": np.empty((2, 0)), "r": np.empty((2, 0))}
        self._maximized: set[int] = set()
        self._factors: dict[int, dict[int, float]] = {}  # by the suffix's target and the index
        # Both by the segment's letter and number, such as ("C", 3) and ("J", 3).
        self._nonlinear: dict[tuple[str, int], Node] = {}
        self._linear: dict[tuple[str, int], tuple[list[Node], list[float]]] = {}
        self._counts = dict.fromkeys("CJrd", header.constraints)
        self._counts |= dict.fromkeys("OG", header.objectives)
        self._counts |= dict.fromkeys("bx", header.variables)

        (self._variable_name,) = _names(path.with_suffix(".col"), {"v": header.variables})
        self._row_name, self._objective_name = _names(
            path.with_suffix(".row"), {"c": header.constraints, "o": header.objectives}
        )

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
        name = "" if chosen is None else self._objective_name(chosen)
        names = Names(self._variable_name, self._row_name, name)
        variables = [self._variables[index] for index in range(self._header.variables)]
        root = None if chosen is None else self._row("O", "G", chosen)
        rows = [self._row("C", "J", index) for index in range(self._header.constraints)]
        conditions = [self._condition(row, rows[row], variables) for row in self._complements]
        maximize = chosen in self._maximized
        model = AlgebraicModel(
            self._graph, root, rows, maximize=maximize, names=names, conditions=conditions
        )
        (lower, upper), (row_lower, row_upper) = self._bounds["b"], self._bounds["r"]
        start, guesses = map(self._first_guesses, "xd")
        duals = guesses if guesses.any() else None
        data = Data(start, lower, upper, row_lower, row_upper, duals, scaling=self._scaling(chosen))
        return NlFile(model, data, names, self._header)

    def _first_guesses(self, letter: str) -> Vector:
        guesses, (indices, values) = np.zeros(self._counts[letter]), self._guesses[letter]
        guesses[indices] = values
        return guesses

    def _condition(self, row: int, function: Node, variables: list[Node]) -> Condition:
        """Pyomo may give the variable a further bound, which is then an ordinary one."""
        sides, variable = self._complements[row]
        lower, upper = (
            self._graph.constant(bound) if sides & flag and math.isfinite(bound) else None
            for flag, bound in zip((1, 2), self._bounds["b"][:, variable].tolist(), strict=True)
        )
        name = partial(self._row_name, row)
        return Condition(variables[variable], lower, upper, function, name, row, variable)

    def _scaling(self, chosen: int | None) -> Scaling | None:
        def factors(target: int, letter: str, name: Callable[[int], str]) -> Vector:
            found = np.full(self._counts[letter], np.nan)
            for index, given in self._factors.get(target, {}).items():
                found[index] = checked_factor(given, partial(name, index), of_objective=target == 2)
            return found

        if not self._factors:
            return None
        objective = np.nan if chosen is None else factors(2, "O", self._objective_name)[chosen]
        variables, rows = factors(0, "b", self._variable_name), factors(1, "r", self._row_name)
        return Scaling(variables, rows, objective)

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
        return [self._variables[index] for index in indices], weights

    def _read_defined_variable(self, letter: str) -> None:
        source, limit = self._source, self._variables.limit
        word, count, *_ = source.fields("iii", "a defined variable and its terms", optional=1)
        index = source.integer(word, "a defined variable", limit)
        if index < self._header.variables or index in self._variables:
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
        bounds = array("d")
        for index in range(self._counts[letter]):
            code = source.letter("a line of bounds")
            if code == _COMPLEMENTARITY and letter == "r":
                self._read_complement(index)
                bounds.extend((-math.inf, math.inf))  # the variable's bounds imply the row's
                continue
            if code not in _BOUND_PLACES:
                raise source.unexpected_letter(wanted)
            lower, upper = _BOUND_PLACES[code]
            sides = source.fields("d" * max(lower, upper), wanted)
            bounds.append(source.number(sides[lower - 1]) if lower else -math.inf)
            bounds.append(source.number(sides[upper - 1]) if upper else math.inf)
        self._bounds[letter] = np.array(bounds).reshape(-1, 2).T.copy()

    def _read_complement(self, row: int) -> None:
        """The flags 1 and 2 stand for a lower and an upper bound. Variables count from 1 here."""
        source = self._source
        flags, number = source.fields("ii", "the sides and the variable of a complementarity")
        sides = source.integer(flags, "the sides of a complementarity", 4)
        if not (variable := source.integer(number, "a variable", self._header.variables + 1)):
            raise source.error("0 is out of range for a variable, which counts from 1 here.")
        self._complements[row] = sides, variable - 1

    def _read_guesses(self, letter: str) -> None:
        wanted = "a variable" if letter == "x" else "a constraint"
        count = self._read_length("initial values")
        indices, values = self._source.entries(count, wanted, self._counts[letter])
        self._guesses[letter][0].extend(indices)
        self._guesses[letter][1].extend(values)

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
                f"variable '{self._variable_name(min(given))}' is in an SOS constraint, which"
                " regqn cannot handle. Remove it, or use a mixed-integer solver."
            )

    def _skip_column_counts(self, letter: str) -> None:
        for _ in range(self._read_length("column counts")):
            self._source.integer(self._source.record("i", "a column count")[0], "a column count")

    def _read_length(self, wanted: str) -> int:
        (count,) = self._source.fields("i", f"the number of {wanted}")
        return self._source.length(count, wanted)

    def _check_complete(self) -> None:
        if missing := next(self._missing(), None):
            raise self._source.error(
                f"the file ends without {missing} that its header announces. Is it truncated?"
            )
        if not self._source.is_terminated:
            doubt = "the last line has no line end. If the file is truncated, its number is wrong."
            warnings.warn(str(self._source.error(doubt)), stacklevel=1)

    def _missing(self) -> Iterator[str]:
        """A file cut between two segments reads well, so compare it with its header."""
        header = self._header
        yield from (
            f"the segment {letter}{index}"
            for letter in "CO"
            for index in range(self._counts[letter])
            if (letter, index) not in self._nonlinear
        )
        for letter, bounds in self._bounds.items():
            if bounds.shape[1] < self._counts[letter]:
                yield f"the segment {letter}"
        for letter, announced in (("J", header.jacobian_entries), ("G", header.gradient_entries)):
            found = sum(len(nodes) for key, (nodes, _) in self._linear.items() if key[0] == letter)
            if found < announced:
                yield f"{announced - found} of the {announced} {letter} entries"
        defined = range(header.variables, self._variables.limit)
        yield from (f"the segment V{index}" for index in defined if index not in self._variables)

    def _choose_objective(self, number: int | None) -> int | None:
        count = self._header.objectives
        if number is None and count > 1:
            first, second = map(self._objective_name, range(2))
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
        for index in chain(*self._header.discrete):
            if lower[index] != upper[index]:
                raise InputError(
                    f"Variable '{self._variable_name(index)}' is integer, and regqn solves"
                    " continuous models. Fix it, or relax its integrality."
                )

    def _row(self, nonlinear: str, linear: str, index: int) -> Node:
        terms = self._linear.get((linear, index), ([], []))
        return self._add(self._nonlinear[nonlinear, index], *terms)

    def _add(self, node: Node, terms: list[Node], weights: list[float]) -> Node:
        return self._graph.sum([node, *terms], [1.0, *weights]) if any(weights) else node


def _names(path: Path, counts: dict[str, int]) -> list[Callable[[int], str]]:
    """For each kind, the names in `path`. Numbered ones if it is absent or of another model."""
    lines = split_lines(read_bytes(path)) if path.is_file() else []
    names = [name for line in lines if (name := line.strip())]
    if len(names) != sum(counts.values()):
        return [f"{prefix}{{}}".format for prefix in counts]
    remaining = iter(names)
    return [list(islice(remaining, count)).__getitem__ for count in counts.values()]

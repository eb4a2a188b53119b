"""What the text and the binary form of an .nl file share: records, and checks on their fields.

A record may open with a letter. Its layout has a character for each field: `i` for an integer, `h`
for a short one, `d` for a real number and `s` for a name.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from pathlib import Path
from typing import TypeAlias

from regqn_backend.errors import InputError

Field: TypeAlias = str | int | float  # not checked yet

MOST_BYTES = 2**31  # reading takes tens of times a file's size in memory
_CHUNK = 2**18
_QUOTED_LENGTH = 40


def read_bytes(path: Path) -> bytes:
    """A pipe or a device tells no size, so that is also counted while reading."""
    chunks: list[bytes] = []
    try:
        size, count = path.stat().st_size, 0
        with path.open("rb") as file:
            while max(size, count) <= MOST_BYTES and (chunk := file.read(_CHUNK)):
                chunks.append(chunk)
                count += len(chunk)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    if max(size, count) > MOST_BYTES:
        raise InputError(f"Cannot read {path}: it has more than {MOST_BYTES:,} bytes.")
    return b"".join(chunks)


class Source(ABC):
    """Read in order. Every error names its place."""

    opening: str  # the first letter of the file
    unit: str  # in which `remaining` counts
    is_terminated = True  # False if the last field may have been cut short unnoticed

    def __init__(self, path: Path) -> None:
        self._path = path

    @property
    @abstractmethod
    def remaining(self) -> int: ...

    @property
    @abstractmethod
    def place(self) -> str: ...

    @abstractmethod
    def line(self, wanted: str) -> str:
        """A line of the header, which is text in both forms, without its comment."""

    @abstractmethod
    def set_arithmetic(self, kind: int) -> None:
        """Take the header's word on how numbers are stored."""

    @abstractmethod
    def letter_or_none(self) -> str | None:
        """Open a record that has a letter. None at the end of the file."""

    @abstractmethod
    def fields(self, layout: str, wanted: str, optional: int = 0) -> Sequence[Field]:
        """What follows the letter. Text may lack the last `optional` fields."""

    @abstractmethod
    def record(self, layout: str, wanted: str) -> Sequence[Field]:
        """A whole record that has no letter."""

    @abstractmethod
    def unexpected_letter(self, wanted: str) -> InputError: ...

    def letter(self, wanted: str) -> str:
        letter = self.letter_or_none()
        if letter is None:
            raise self.truncated(wanted)
        return letter

    def error(self, problem: str) -> InputError:
        return InputError(f"{self._path}, {self.place}: {problem}")

    def truncated(self, wanted: str) -> InputError:
        return self.error(f"the file ends where {wanted} should follow. Is it truncated?")

    def unexpected(self, wanted: str, found: Field) -> InputError:
        return self.error(f"expected {wanted}, found {_shortened(found)!r}.")

    def words(self, text: str, least: int, most: int, wanted: str) -> list[str]:
        words = text.split()
        if not least <= len(words) <= most:
            raise self.unexpected(wanted, text)
        return words

    def integer(self, field: Field, wanted: str, limit: float = math.inf) -> int:
        """An integer from 0 up to, and not including, `limit`."""
        try:
            number = int(field)
        except ValueError:
            raise self.unexpected(wanted, field) from None
        if not 0 <= number < limit:
            raise self.error(f"{_shortened(field)} is out of range for {wanted}.")
        return number

    def length(self, field: Field, wanted: str) -> int:
        """A number of items that take at least a unit of the file each."""
        number = self.integer(field, f"the number of {wanted}")
        if number > self.remaining:
            raise self.error(
                f"{_shortened(field)} {wanted} are announced, but only {self.remaining}"
                f" {self.unit} follow. Is the file truncated?"
            )
        return number

    def number(self, field: Field) -> float:
        try:
            number = float(field)
        except ValueError:
            number = math.nan
        if math.isnan(number):
            raise self.unexpected("a number", field)
        return number

    def entries(
        self, count: int, wanted: str, limit: int, layout: str = "id"
    ) -> tuple[list[int], list[float]]:
        """`count` records of an index and a value."""
        indices, values = [], []
        pair = f"{wanted} and a value"
        for _ in range(count):
            index, value = self.record(layout, pair)
            indices.append(self.integer(index, wanted, limit))
            values.append(self.number(value))
        return indices, values


def _shortened(field: Field) -> str:
    return str(field)[:_QUOTED_LENGTH]

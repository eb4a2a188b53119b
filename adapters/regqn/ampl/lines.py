"""The lines of an .nl file, read in order. Every error names its line."""

import codecs
import math
from pathlib import Path

from regqn_backend.errors import InputError

_QUOTED_LENGTH = 40


def read_lines(path: Path) -> list[str]:
    """The lines of a text file, whatever its line ends and its byte-order mark."""
    try:
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    # Only comments and names can hold anything but ASCII.
    text = content.decode("utf-16" if wide else "utf-8-sig", errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n").split("\n")


class Lines:
    """Comments and blank lines are skipped."""

    def __init__(self, path: Path) -> None:
        self._path, self._lines = path, read_lines(path)
        self.is_terminated = not self._lines[-1].strip()
        if self.is_terminated:
            self._lines.pop()
        self._count = 0  # of the lines read

    @property
    def remaining(self) -> int:
        return len(self._lines) - self._count

    def next_or_none(self) -> str | None:
        while self._count < len(self._lines):
            line = self._lines[self._count].partition("#")[0].strip()
            self._count += 1
            if line:
                return line
        return None

    def next(self, wanted: str) -> str:
        line = self.next_or_none()
        if line is None:
            raise self.error(f"the file ends where {wanted} should follow. Is it truncated?")
        return line

    def error(self, problem: str) -> InputError:
        return InputError(f"{self._path}, line {max(self._count, 1)}: {problem}")

    def unexpected(self, wanted: str, found: str) -> InputError:
        return self.error(f"expected {wanted}, found {found[:_QUOTED_LENGTH]!r}.")

    def words(self, text: str, least: int, most: int, wanted: str) -> list[str]:
        words = text.split()
        if not least <= len(words) <= most:
            raise self.unexpected(wanted, text)
        return words

    def integer(self, word: str, wanted: str, limit: float = math.inf) -> int:
        """An integer from 0 up to, and not including, `limit`."""
        try:
            number = int(word)
        except ValueError:
            raise self.unexpected(wanted, word) from None
        if not 0 <= number < limit:
            raise self.error(f"{word[:_QUOTED_LENGTH]} is out of range for {wanted}.")
        return number

    def length(self, word: str, wanted: str) -> int:
        """A number of items that take at least a line each."""
        number = self.integer(word, f"the number of {wanted}")
        if number > self.remaining:
            raise self.error(
                f"{word[:_QUOTED_LENGTH]} {wanted} are announced, but only {self.remaining} lines"
                " follow. Is the file truncated?"
            )
        return number

    def number(self, word: str) -> float:
        try:
            number = float(word)
        except ValueError:
            number = math.nan
        if math.isnan(number):
            raise self.unexpected("a number", word)
        return number

    def entries(self, count: int, wanted: str, limit: int) -> tuple[list[int], list[float]]:
        """`count` lines of an index and a value."""
        indices, values = [], []
        pair = f"{wanted} and a value"
        for _ in range(count):
            index, value = self.words(self.next(pair), 2, 2, pair)
            indices.append(self.integer(index, wanted, limit))
            values.append(self.number(value))
        return indices, values

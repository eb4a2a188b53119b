"""The records of a text .nl file, one to a line."""

import codecs
from pathlib import Path

from regqn.ampl.source import Source
from regqn_backend.errors import InputError


def split_lines(content: bytes) -> list[str]:
    """The lines of a text file, whatever its line ends and its byte-order mark."""
    wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    # Only comments and names can hold anything but ASCII.
    text = content.decode("utf-16" if wide else "utf-8-sig", errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n").split("\n")


class TextSource(Source):
    """Comments and blank lines are skipped."""

    opening, unit = "g", "lines"

    def __init__(self, path: Path, content: bytes) -> None:
        super().__init__(path)
        self._lines = split_lines(content)
        self.is_terminated = not self._lines[-1].strip()
        if self.is_terminated:
            self._lines.pop()
        self._count = 0  # of the lines read
        self._line = ""  # the last of them

    @property
    def remaining(self) -> int:
        return len(self._lines) - self._count

    @property
    def place(self) -> str:
        return f"line {max(self._count, 1)}"

    def line(self, wanted: str) -> str:
        if self.letter_or_none() is None:
            raise self.truncated(wanted)
        return self._line

    def set_arithmetic(self, kind: int) -> None:
        """Text reads the same on every machine."""

    def letter_or_none(self) -> str | None:
        while self._count < len(self._lines):
            self._line = self._lines[self._count].partition("#")[0].strip()
            self._count += 1
            if self._line:
                # The code of a line of bounds must not run into its first number.
                return self._line.split()[0] if self._line[0].isdigit() else self._line[0]
        return None

    def fields(self, layout: str, wanted: str, optional: int = 0) -> list[str]:
        words = self._line[1:].split()
        if not len(layout) - optional <= len(words) <= len(layout):
            raise self.unexpected(wanted, self._line)
        return words

    def record(self, layout: str, wanted: str) -> list[str]:
        return self.words(self.line(wanted), len(layout), len(layout), wanted)

    def unexpected_letter(self, wanted: str) -> InputError:
        return self.unexpected(wanted, self._line)

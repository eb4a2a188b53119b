"""The records of a binary .nl file, which AMPL writes unless told otherwise."""

import struct
from collections.abc import Sequence
from pathlib import Path

from regqn.ampl.source import Field, Source
from regqn_backend.errors import InputError

# By the header's kind of arithmetic. A file that states none is in the reader's own.
_BYTE_ORDERS = {0: "=", 1: "<", 2: ">"}


def is_binary(content: bytes) -> bool:
    return content[:1] == b"b" and content[1:2].isdigit()


class BinarySource(Source):
    """After the header, fields follow each other with nothing between them."""

    opening, unit = "b", "bytes"

    def __init__(self, path: Path, content: bytes) -> None:
        super().__init__(path)
        self._content, self._order = content, "="
        self._position = 0
        self._header_lines = 0
        self._start: int | None = None  # of the last record, once the header is over

    @property
    def remaining(self) -> int:
        return len(self._content) - self._position

    @property
    def place(self) -> str:
        return f"line {self._header_lines}" if self._start is None else f"byte {self._start}"

    def line(self, wanted: str) -> str:
        self._header_lines += 1
        end = self._content.find(b"\n", self._position)
        if end < 0:
            raise self.truncated(wanted)
        line, self._position = self._content[self._position : end], end + 1
        return line.partition(b"#")[0].decode(errors="replace").strip()

    def set_arithmetic(self, kind: int) -> None:
        if kind not in _BYTE_ORDERS:
            raise self.error(
                f"the numbers are in arithmetic {kind}, and not IEEE's. Write the file as text, in"
                " AMPL with `write gstub`."
            )
        self._order = _BYTE_ORDERS[kind]

    def letter_or_none(self) -> str | None:
        self._start = self._position
        if self._start == len(self._content):
            return None
        self._position += 1
        return chr(self._content[self._start])

    def fields(self, layout: str, wanted: str, optional: int = 0) -> Sequence[Field]:
        if layout.endswith("s"):  # stored as its length and its bytes
            *numbers, size = self.fields(f"{layout[:-1]}i", wanted)
            end = self._position + self.length(size, "characters")
            name, self._position = self._content[self._position : end], end
            return [*numbers, name.decode(errors="replace")]
        layout = self._order + layout
        try:
            values = struct.unpack_from(layout, self._content, self._position)
        except struct.error:
            raise self.truncated(wanted) from None
        self._position += struct.calcsize(layout)
        return values

    def record(self, layout: str, wanted: str) -> Sequence[Field]:
        self._start = self._position
        return self.fields(layout, wanted)

    def unexpected_letter(self, wanted: str) -> InputError:
        return self.unexpected(wanted, chr(self._content[self._position - 1]))

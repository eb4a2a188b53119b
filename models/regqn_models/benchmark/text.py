"""Reading a text file that an editor or a spreadsheet may have saved, and showing its words."""

import codecs
import io
import sys
from pathlib import Path

from regqn_backend.errors import InputError


def read_text(path: Path) -> str:
    """The contents of a UTF-8 or marked UTF-16 file, with every kind of line end made "\\n"."""
    data = path.read_bytes()
    is_wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    # Only comments and messages hold anything but ASCII, so another code page does no harm.
    stream = io.TextIOWrapper(io.BytesIO(data), "utf-16" if is_wide else "utf-8-sig", "replace")
    text = stream.read()
    if "\0" in text:
        raise InputError(f"{path} is not UTF-8 text. Save it as UTF-8.")
    return text


def printable(text: str) -> str:
    """On one line, with escapes for what is no character or what the console cannot show."""
    line = "".join(each if each.isprintable() else ascii(each)[1:-1] for each in text)
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return line.encode(encoding, "backslashreplace").decode(encoding)

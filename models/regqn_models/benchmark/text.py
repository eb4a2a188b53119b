"""Reading a text file that an editor or a spreadsheet may have saved."""

import codecs
import io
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

"""Reads a file of options by Ipopt's rules."""

import codecs
import locale
import re

from regqn_backend.errors import InputError

# A # or a quote counts only at the start of a word, and a backslash never does.
_WORD = re.compile(r"""#[^\r\n]*|"([^"]*)"|'([^'\r\n]*)'(?!\S)|(\S+)""")
# UTF-32 comes first, as its little-endian mark begins with that of UTF-16.
_WIDE_ENCODINGS = ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be")
_END_OF_FILE = "\x1a"  # as old Windows tools write it
MOST_BYTES = 2**20  # all of Ipopt's options, each with its description, take far less


def read_option_file(path: str) -> dict[str, str]:
    """Names and values in turn. The first entry for a name counts, and a missing file is empty."""
    try:
        with open(path, "rb") as file:
            content = file.read(MOST_BYTES + 1)  # a pipe or a device tells no size
        if len(content) > MOST_BYTES:
            raise InputError(f"Cannot read the options in {path}: it is larger than 1 MiB.")
        text = _decoded(content)
    except FileNotFoundError:
        return {}
    except (OSError, UnicodeError) as error:
        raise InputError(f"Cannot read the options in {path}: {error}") from None
    words = [match for match in _WORD.finditer(text) if match.lastindex]
    for word in words:
        if (word[3] or "").startswith('"'):
            raise _mistake(path, word, "a quote is not closed")
    if len(words) % 2:
        lone = _first_lone_word(words)
        raise _mistake(path, lone, f"{lone[0]!r} has no value. Write a name, a space and a value")
    options: dict[str, str] = {}
    for name, value in zip(words[::2], words[1::2], strict=True):
        options.setdefault(_text(name), _text(value))
    return options


def _decoded(content: bytes) -> str:
    """Names and numbers are ASCII in every code page, so only a path depends on the guess."""
    for encoding in _WIDE_ENCODINGS:
        if content.startswith(mark := "\ufeff".encode(encoding)):
            return content.removeprefix(mark).decode(encoding).rstrip(_END_OF_FILE)
    if b"\0" in content[:2]:  # UTF-16 without its mark
        return content.decode("utf-16-le" if content[0] else "utf-16-be").rstrip(_END_OF_FILE)
    content = content.removeprefix(codecs.BOM_UTF8)
    try:
        text = content.decode()
    except UnicodeDecodeError:
        # Ipopt hands a path to the system byte for byte, and this decoding does the same.
        text = content.decode(locale.getpreferredencoding(False), "surrogateescape")
    return text.rstrip(_END_OF_FILE)


def _text(word: re.Match[str]) -> str:
    return word[word.lastindex or 0]


def _line(word: re.Match[str]) -> int:
    return len(word.string[: word.start() + 1].splitlines())


def _first_lone_word(words: list[re.Match[str]]) -> re.Match[str]:
    """The likely mistake: a name that has no value on its own line."""
    pairs = zip(words[::2], words[1::2], strict=False)
    return next((name for name, value in pairs if _are_on_two_lines(name, value)), words[-1])


def _are_on_two_lines(first: re.Match[str], second: re.Match[str]) -> bool:
    return len(first.string[first.start() : second.start() + 1].splitlines()) > 1


def _mistake(path: str, word: re.Match[str], cause: str) -> InputError:
    return InputError(f"Cannot read the options in {path}, line {_line(word)}: {cause}.")

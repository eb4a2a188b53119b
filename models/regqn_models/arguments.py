"""Types of command-line arguments that the examples and the benchmark share."""

import argparse
import math
from collections.abc import Callable
from pathlib import Path

from regqn_backend.errors import InputError
from regqn_models.pictures import check_picture


def positive(text: str) -> float:
    """A finite number above 0."""
    value = _number(text)
    if not 0 < value < math.inf:
        raise argparse.ArgumentTypeError(f"{text!r} is not a positive number")
    return value


def at_least(smallest: int) -> Callable[[str], int]:
    """A whole number, which may be written as 1e5."""

    def whole_number(text: str) -> int:
        value = _number(text)
        if not (value.is_integer() and value >= smallest):
            raise argparse.ArgumentTypeError(f"{text!r} is not a whole number ≥ {smallest}")
        return int(value)

    return whole_number


def picture(text: str) -> Path:
    """The path of a picture that can be drawn."""
    try:
        check_picture(Path(text))
    except InputError as error:
        raise argparse.ArgumentTypeError(str(error)) from None
    return Path(text)


def add_plot(parser: argparse.ArgumentParser, purpose: str) -> None:
    parser.add_argument("--plot", type=picture, metavar="FILE", help=f"draw {purpose} to this file")


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan

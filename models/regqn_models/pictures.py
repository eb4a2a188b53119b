"""Drawing to a file with matplotlib, which is optional."""

import importlib.util
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from regqn_backend.errors import InputError


def check_picture(path: Path) -> None:
    """Raises InputError if no picture can be drawn to `path`, before any long work is done."""
    if importlib.util.find_spec("matplotlib") is None:
        raise InputError('Pictures need matplotlib: pip install "regqn[bench]".')
    if path.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise InputError(f"The name of the picture {path} must end in .png, .svg or .pdf.")
    if not path.parent.is_dir():
        raise InputError(f"The folder of the picture {path} does not exist.")


@contextmanager
def figure(path: Path, width: float, height: float) -> Iterator[Any]:
    """A figure of this size in inches, saved when the block ends. It needs no display."""
    from matplotlib.figure import Figure

    canvas = Figure(figsize=(width, height), layout="constrained")
    yield canvas
    canvas.savefig(path, dpi=90)

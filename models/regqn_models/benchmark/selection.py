"""Which problems to run: from names, named sets, list files and folders to checked references."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from regqn_backend.errors import InputError
from regqn_models import collection, stored
from regqn_models.benchmark import cutest
from regqn_models.benchmark.nl_files import load_nl
from regqn_models.benchmark.text import read_text
from regqn_models.problem import CasadiProblem

_SEPARATORS = re.compile(r"[\s:]+")
_MODEL_SUFFIXES = (".npz", ".nl")
_FORMER_NAMES = {"constrained-unseen": "constrained-small"}


@dataclass(frozen=True)
class Reference:
    """Names a problem, so that a worker process can build it."""

    source: str  # "collection", "cutest" or "file"
    name: str
    parameters: tuple[float, ...]  # the collection's size, or CUTEst's SIF parameters
    path: Path | None = None  # of a file

    @property
    def label(self) -> str:
        return ":".join([self.name, *map(str, self.parameters)])

    def load(self) -> CasadiProblem:
        if self.path:
            return load_nl(self.path) if _is_nl(self.path) else stored.load_model(self.path)
        if self.source == "cutest":
            return cutest.load(self.name, self.parameters)
        return collection.load(self.name, int(self.parameters[0])).casadi()

    def ipopt_options(self) -> dict[str, Any] | None:
        """Those that a user's model was saved with, and None for a test problem."""
        if self.path is None:
            return None
        return {} if _is_nl(self.path) else stored.load_options(self.path)


def named_sets() -> dict[str, Path]:
    """The lists of CUTEst problems that come with the package."""
    return {path.stem: path for path in sorted(Path(__file__).with_name("sets").glob("*.txt"))}


def from_collection(items: Iterable[str], size: int) -> list[Reference]:
    """Each item is "all", a kind of problem, NAME or NAME:SIZE."""
    references = []
    for item in items:
        word, parameters = _split(item)
        if len(parameters) > 1:
            raise InputError(f"{item!r}: a problem of the collection takes one size.")
        is_group = word in ("all", *collection.KINDS)
        for name in collection.names(None if word == "all" else word) if is_group else [word]:
            reference = Reference("collection", name, parameters or (size,))
            collection.check(name, *reference.parameters)
            references.append(reference)
    return references


def from_cutest(items: Iterable[str]) -> list[Reference]:
    """Each item is a named set, the path of a list file, or NAME with optional :PARAMETERS."""
    sets, references = named_sets(), []
    sets |= {former: sets[name] for former, name in _FORMER_NAMES.items()}
    for item in items:
        cutest.sources()  # a missing extra is not the fault of a line in a list
        if item in sets or Path(item).is_file():
            references += _read_list(sets.get(item, Path(item)))
        else:
            references.append(_cutest_reference(item))
    return references


def from_files(items: Iterable[Path]) -> list[Reference]:
    """Each item is a stored model, an .nl file, or a folder of them."""
    references: dict[str, Reference] = {}
    for item in items:
        for path in _model_files(item):
            # Only the name goes into the results, so that they compare across machines.
            reference = Reference("file", path.name, (), path.resolve())
            if references.setdefault(path.name, reference) != reference:
                raise InputError(f"Two models are named {path.name}. Rename one.")
            reference.ipopt_options()  # a damaged file fails now, and not after other runs
    return list(references.values())


def _model_files(item: Path) -> list[Path]:
    if not item.exists():
        raise InputError(f"{item} does not exist.")
    paths = sorted(item.iterdir()) if item.is_dir() else [item]
    found = [path for path in paths if path.suffix.lower() in _MODEL_SUFFIXES and path.is_file()]
    if not found:
        raise InputError(f"{item} is not an .npz or .nl file, nor a folder that holds one.")
    return found


def _is_nl(path: Path) -> bool:
    return path.suffix.lower() == ".nl"


def _read_list(path: Path) -> list[Reference]:
    references = []
    for number, line in enumerate(read_text(path).split("\n"), start=1):
        if entry := line.partition("#")[0].strip():
            try:
                references.append(_cutest_reference(entry))
            except InputError as error:
                raise InputError(f"{path}, line {number}: {error}") from None
    if not references:
        raise InputError(f"{path} lists no problems. Write one a line, such as ARWHEAD 1000.")
    return references


def _cutest_reference(entry: str) -> Reference:
    name, parameters = _split(entry)
    cutest.check(name)
    return Reference("cutest", name, parameters)


def _split(entry: str) -> tuple[str, tuple[float, ...]]:
    name, *words = _SEPARATORS.split(entry.strip())
    return name, tuple(_number(word, name) for word in words)


def _number(word: str, name: str) -> float:
    try:
        value = float(word)
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise InputError(f"The size {word!r} of {name} is not a plain number, such as 1000.")
    return int(value) if value.is_integer() else value

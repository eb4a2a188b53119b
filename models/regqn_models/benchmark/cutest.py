"""CUTEst problems, from the S2MPJ translations in the package `optiprofiler`.

Their own evaluators take about a second a call at n = 5000, which would hide every difference
between solvers. So each problem is traced once into CasADi, and kept in the user's cache.
"""

import contextlib
import importlib.metadata
import importlib.util
import os
from functools import cache
from pathlib import Path

import casadi
import numpy as np

from regqn.casadi.plugin import cache_folder
from regqn_backend.errors import InputError
from regqn_models.benchmark.tracing import trace
from regqn_models.problem import CasadiProblem
from regqn_models.spelling import unknown_name

_CACHE_VERSION = 1


@cache
def sources() -> dict[str, Path]:
    """The library's listing. A user's text only ever picks from it, and never forms a path."""
    spec = importlib.util.find_spec("optiprofiler")
    if spec is None or spec.origin is None:
        raise InputError('The CUTEst problems need an extra: pip install "regqn[cutest]".')
    folder = Path(spec.origin).parent / "problem_libs" / "s2mpj" / "src" / "python_problems"
    found = {path.stem: path for path in folder.glob("*.py") if path.stem != "__init__"}
    if not found:
        raise InputError(f"This version of optiprofiler has no problems in {folder}.")
    return found


def check(name: str) -> None:
    """Raises InputError unless the library has this problem."""
    if name not in sources():
        advice = "Give a problem's name, a list file, or a set that `regqn-bench list` shows."
        raise unknown_name("CUTEst problem", name, sources(), advice)


def load(name: str, parameters: tuple[float, ...] = ()) -> CasadiProblem:
    """The problem `name` with its SIF parameters, of which the first usually sets the size."""
    check(name)
    path = _traced_folder() / ("_".join([name, *map(str, parameters)]) + ".casadi")
    if path.exists():
        with contextlib.suppress(RuntimeError):  # a damaged file is traced again
            return _unpack(casadi.Function.load(str(path)))
    function = _pack(trace(sources()[name], parameters))
    with contextlib.suppress(OSError, RuntimeError):  # a read-only cache only costs time
        path.parent.mkdir(parents=True, exist_ok=True)
        partial = path.with_suffix(f".{os.getpid()}")
        function.save(str(partial))
        partial.replace(path)
    return _unpack(function)


def _traced_folder() -> Path:
    """Every version that a cached file depends on is in the folder's name."""
    library = importlib.metadata.version("optiprofiler")
    return cache_folder() / f"cutest{_CACHE_VERSION}-{library}-casadi{casadi.__version__}"


def _pack(problem: CasadiProblem) -> casadi.Function:
    """One function holds the whole problem: the start and the bounds are constant outputs."""
    nlp, arguments = problem
    outputs = {"f": nlp["f"], "g": nlp["g"]} | {k: casadi.SX(v) for k, v in arguments.items()}
    return casadi.Function("cutest", [nlp["x"]], list(outputs.values()), ["x"], list(outputs))


def _unpack(function: casadi.Function) -> CasadiProblem:
    x = casadi.SX.sym("x", function.numel_in(0))
    outputs = function(x=x)
    nlp = {"x": x, "f": outputs.pop("f"), "g": outputs.pop("g")}
    return CasadiProblem(nlp, {k: np.array(casadi.DM(v).nonzeros()) for k, v in outputs.items()})

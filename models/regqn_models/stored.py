"""A CasADi model in a file, with the arguments and the Ipopt options of one solve.

The file is a NumPy .npz archive. `function` holds the bytes of the serialized function
(x, p) -> (f, g), `info` a JSON object with `format` and `options`, and each argument its vector.
"""

import json
import os
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import casadi
import numpy as np

from regqn_backend.errors import InputError
from regqn_backend.problem import Vector
from regqn_models.problem import CasadiProblem
from regqn_models.spelling import unknown_name

FORMAT_VERSION = 1

# For each argument of `nlpsol`, the part of the model that gives its size, and its default
_ARGUMENTS = {
    "x0": ("x", 0.0),
    "p": ("p", 0.0),
    "lbx": ("x", -np.inf),
    "ubx": ("x", np.inf),
    "lbg": ("g", -np.inf),
    "ubg": ("g", np.inf),
    "lam_x0": ("x", 0.0),
    "lam_g0": ("g", 0.0),
}
_DAMAGE = (ValueError, KeyError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error)


def save_model(
    path: str | os.PathLike[str],
    nlp: Mapping[str, Any],
    arguments: Mapping[str, Any] | None = None,
    ipopt: Mapping[str, Any] | None = None,
) -> None:
    """Saves `nlpsol("solver", "ipopt", nlp, {"ipopt": ipopt})(**arguments)` for a race."""
    if Path(path).suffix != ".npz":
        raise InputError(f"The name of the stored model {path} must end in .npz.")
    function = casadi.Function("nlp", dict(nlp), ["x", "p"], ["f", "g"])
    vectors: dict[str, Any] = _complete(function, arguments or {})
    code = np.frombuffer(function.serialize().encode(), np.uint8)
    info = json.dumps({"format": FORMAT_VERSION, "options": dict(ipopt or {})}, default=_plain)
    np.savez_compressed(path, function=code, info=info, **vectors)


def load_model(path: Path) -> CasadiProblem:
    """The model in expressions of the kind that it was saved in, with all of its arguments."""
    with _opened(path) as (archive, _):
        function = casadi.Function.deserialize(archive["function"].tobytes().decode())
        arguments = _complete(function, {key: archive[key] for key in _ARGUMENTS if key in archive})
    is_scalar = function.is_a("SXFunction")
    x, p = function.sx_in() if is_scalar else function.mx_in()
    # Inlined, so that the solvers see the user's expressions and not one opaque call.
    f, g = function.call([x, p], function.is_a("MXFunction"), False)
    nlp = {"x": x, "p": p, "f": casadi.densify(f) if f.numel() else type(x)(0), "g": g}
    return CasadiProblem(nlp, arguments)


def load_options(path: Path) -> dict[str, Any]:
    """The Ipopt options alone, which are quick to read."""
    with _opened(path) as (_, info):
        return dict(info["options"])


@contextmanager
def _opened(path: Path) -> Iterator[tuple[Any, dict[str, Any]]]:
    try:
        with path.open("rb") as stream, np.lib.npyio.NpzFile(stream) as archive:
            info = json.loads(str(archive["info"]))
            if (version := info.get("format", 1)) > FORMAT_VERSION:
                raise InputError(
                    f"{path} has format {version}, and this regqn reads formats up to"
                    f" {FORMAT_VERSION}. Upgrade regqn."
                )
            yield archive, info
    except InputError:
        raise
    except (*_DAMAGE, TypeError, AttributeError) as error:
        raise InputError(f"{path} is not a model that save_model wrote: {error}") from None


def _complete(function: casadi.Function, given: Mapping[str, Any]) -> dict[str, Vector]:
    """Every argument as a full vector. As in `nlpsol`, a scalar stands for all entries."""
    for name in given.keys() - _ARGUMENTS.keys():
        raise unknown_name("argument", name, _ARGUMENTS, f"There are {', '.join(_ARGUMENTS)}.")
    sizes = {"x": function.numel_in(0), "p": function.numel_in(1), "g": function.numel_out(1)}
    vectors = {}
    for name, (part, default) in _ARGUMENTS.items():
        vector = casadi.DM(given.get(name, default)).full().ravel(order="F")
        if vector.size not in (0, 1, sizes[part]):
            raise InputError(f"{name} has {vector.size} entries, but {part} has {sizes[part]}.")
        vectors[name] = np.full(sizes[part], vector if vector.size else default)
    return vectors


def _plain(value: Any) -> Any:
    """JSON takes no NumPy numbers."""
    if isinstance(value, np.generic):
        return value.item()
    raise InputError(f"An option of Ipopt is a number or a string, not {value!r}.")

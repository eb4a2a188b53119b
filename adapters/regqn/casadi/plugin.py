"""Leads CasADi to the plugin, or tells the user why there is none.

CasADi opens a loader that suits every version of it, and the loader calls `entry_point`.
"""

import ctypes
import functools
import importlib.util
import os
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from regqn.casadi import compiler
from regqn.imports import after_import

_SEARCH_PATH_VARIABLE = "CASADIPATH"


def register() -> None:
    """Make "regqn" known to CasADi. This loads no plugin and raises nothing."""
    # A broken CasADi must not take `minimize` down with it.
    with suppress(ImportError, AttributeError):
        if not _expose_loader():
            _explain_on_request()


def entry_point() -> int:
    """The address of the registration function of the build for this exact CasADi."""
    try:
        library = ctypes.CDLL(str(find_plugin()))
    except (RuntimeError, OSError) as error:
        caller = sys._getframe().f_back
        if caller is not None and caller.f_code.co_name == "has_nlpsol":
            return 0  # a question, to be answered with False and not with an error
        if isinstance(error, OSError):
            raise RuntimeError(f"{error}. Run `regqn build-plugin` to build it anew.") from None
        raise
    return ctypes.cast(library.casadi_register_nlpsol_regqn, ctypes.c_void_p).value or 0


def cache_folder() -> Path:
    """Where `regqn build-plugin` puts its builds."""
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "regqn")


def _casadi_folder() -> Path:
    spec = importlib.util.find_spec("casadi")
    if spec is None or spec.origin is None:
        raise ImportError("CasADi is not installed.")
    return Path(spec.origin).parent


def _find(name: str) -> Path | None:
    # The wheel's casadi/ folder is CasADi's own, unless the two are installed in different places.
    folders = cache_folder(), _casadi_folder(), Path(__file__).parents[2] / "casadi"
    return next((folder / name for folder in folders if os.path.isfile(folder / name)), None)


def find_plugin() -> Path:
    if plugin := _find(compiler.installed_casadi().plugin_name()):
        return plugin
    raise RuntimeError(_why_missing())


def _why_missing() -> str:
    import casadi

    message = (
        f"The regqn plugin is not built for the installed CasADi, {casadi.__version__}."
        " Run `regqn build-plugin` to build it."
    )
    try:
        compiler.find_compiler()
    except compiler.BuildError as error:
        return f"{message} {error}"
    if failure := _find(compiler.FAILURE_NAME):
        return f"{message} When regqn was installed: {failure.read_text(encoding='utf-8')}"
    return message


def _expose_loader() -> bool:
    """Put the loader on CasADi's search path. False if there is no loader."""
    if os.path.isfile(_casadi_folder() / compiler.loader_name()):
        return True
    loader = _find(compiler.loader_name())
    if loader is None:
        return False
    # Worker processes inherit the variable, so they too need no import.
    folders = list(filter(None, os.environ.get(_SEARCH_PATH_VARIABLE, "").split(os.pathsep)))
    if str(loader.parent) not in folders:
        os.environ[_SEARCH_PATH_VARIABLE] = os.pathsep.join([*folders, str(loader.parent)])
    if sys.platform == "win32":
        after_import("casadi", lambda _: _preload(loader))
    return True


def _preload(loader: Path) -> None:
    """On Windows, CasADi reads a copy of the environment from the start of the process.

    It does find a library that is loaded already. The loader needs CasADi's C++ runtime.
    """
    with suppress(OSError):
        ctypes.CDLL(str(loader))


def _explain_on_request() -> None:
    """With nothing compiled, CasADi would say only "not found". Make it say what is missing."""
    from casadi import _casadi

    def checked(function: Callable[..., Any], *arguments: Any) -> Any:
        solver = arguments[1] if len(arguments) > 1 else None
        if isinstance(solver, str) and solver == "regqn" and not _expose_loader():
            raise RuntimeError(_why_missing())
        return function(*arguments)

    # CasADi's Python layer looks these up at each call, whatever the order of the user's imports.
    for name in ("nlpsol", "Opti_solver"):
        setattr(_casadi, name, functools.partial(checked, getattr(_casadi, name)))

"""SciPy's BLAS and LAPACK wrappers, without the rest of `scipy.linalg`.

Importing that package takes longer than Ipopt needs to start and solve a small model.
"""

import importlib
import importlib.machinery
import importlib.util
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

import scipy


def _load(name: str) -> Any:
    """The extension behind `scipy.linalg.<name>`, or that module if SciPy is laid out otherwise."""
    extension = f"scipy.linalg._f{name}"
    if "scipy.linalg" not in sys.modules:
        folders = [str(Path(each, "linalg")) for each in scipy.__path__]
        spec = importlib.machinery.PathFinder.find_spec(extension, folders)
        with suppress(ImportError):
            if spec and spec.loader:
                module = importlib.util.module_from_spec(spec)
                spec.loader.exec_module(module)
                sys.modules.pop(extension, None)  # so that SciPy's own import goes as usual
                return module
    return importlib.import_module(f"scipy.linalg.{name}")


blas = _load("blas")
lapack = _load("lapack")

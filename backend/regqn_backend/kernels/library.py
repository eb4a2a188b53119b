"""Loads the compiled kernels, and puts each in the place of its NumPy twin.

A call through ctypes takes microseconds. So ctypes only opens the library and hands it the few
functions of Python's stable ABI that it needs, and the kernels become built-in functions.
"""

import ctypes
import importlib.util
import os
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import numpy as np

from regqn_backend.kernels.compiler import FOLDER_NAME, library_name

# "numpy" runs the twins, and any other value names the library's folder.
CHOICE_VARIABLE = "REGQN_KERNELS"

# Both lists are in the order of `Python` in native/binding.hpp.
_FUNCTIONS = """
    Py_IncRef Py_DecRef PyErr_Occurred PyErr_SetString PyFloat_AsDouble PyFloat_FromDouble
    PyNumber_AsSsize_t PyLong_FromSsize_t PyBool_FromLong PyObject_IsTrue PyTuple_New
    PyTuple_SetItem PyList_Append PyObject_CallFunctionObjArgs PyCFunction_NewEx PyCapsule_New
    PyCapsule_GetPointer PyEval_SaveThread PyEval_RestoreThread
"""
_OBJECTS = (
    None,
    ValueError,
    MemoryError,
    np.ndarray,
    np.dtype(float),
    np.dtype(np.intp),
    np.empty,
    partial(np.require, dtype=float, requirements="CAE"),
    partial(np.require, dtype=np.intp, requirements="CAE"),
)

Function = TypeVar("Function", bound=Callable[..., Any])


def _find() -> str | None:
    if (choice := os.environ.get(CHOICE_VARIABLE)) == "numpy":
        return None
    if choice:
        return os.path.abspath(os.path.join(choice, library_name()))
    spec = importlib.util.find_spec(FOLDER_NAME)
    folders = (spec.submodule_search_locations or ()) if spec else ()
    paths = (os.path.join(folder, library_name()) for folder in folders)
    return next(filter(os.path.isfile, paths), None)


def _load() -> dict[str, Any]:
    """Empty if the library is missing, or does not suit this interpreter."""
    try:
        if (path := _find()) is None:
            return {}
        bind = ctypes.PyDLL(path).regqn_bind
        functions = [ctypes.pythonapi[name] for name in _FUNCTIONS.split()]
    except (OSError, AttributeError):
        return {}
    addresses = [ctypes.cast(function, ctypes.c_void_p).value for function in functions]
    addresses += [*map(id, _OBJECTS), object.__basicsize__]
    # The library checks on this array that it reads NumPy's layout rightly.
    sample, kernels = np.arange(6.0).reshape(2, 3), list[Any]()
    bind.argtypes = ctypes.c_void_p, ctypes.py_object, ctypes.c_void_p, ctypes.py_object
    bind.restype = None
    bind((ctypes.c_void_p * len(addresses))(*addresses), sample, sample.ctypes.data, kernels)
    return {each.__name__: each for each in kernels}


COMPILED = _load()
if not COMPILED and os.environ.get(CHOICE_VARIABLE) not in (None, "", "numpy"):
    raise ImportError(
        f"{_find()} cannot be loaded. Set {CHOICE_VARIABLE} to its folder or to numpy, or unset it."
    )
TWINS: dict[str, Any] = {}


def kernel(twin: Function) -> Function:
    """The compiled function of the same name, if there is one. It takes no keywords."""
    TWINS[twin.__name__] = twin
    return COMPILED.get(twin.__name__, twin)

"""SciPy's starts and bounds as the backend's vectors."""

from typing import Any

import numpy as np
from scipy.optimize import Bounds

from regqn_backend.errors import InputError
from regqn_backend.problem import Vector


def real_array(value: Any, noun: str) -> Vector:
    """A private copy."""
    try:
        array = np.asarray(value)
        if array.dtype.kind in "fiubO":
            return array.astype(float, order="C")
    except (TypeError, ValueError):
        pass
    raise InputError(f"{noun} must hold real numbers, but it is {value!r:.80}.")


def start_vector(x0: Any) -> Vector:
    start = real_array(x0, "x0")
    if start.ndim > 1:
        raise InputError(f"x0 must have one dimension, but its shape is {start.shape}.")
    return start.reshape(-1)


def limit_vector(limit: Any, size: int, missing: float, noun: str) -> Vector:
    """One side of some bounds. A single number applies to all, and None is no limit."""
    array = np.asarray(limit)
    if array.dtype.kind == "O":
        array = np.array([missing if entry is None else _number(entry) for entry in array.flat])
    vector = real_array(array, noun).reshape(-1)
    if vector.size not in (1, size):
        raise InputError(f"{noun} has {vector.size} entries, but {size} are needed.")
    return vector if vector.size == size else np.full(size, vector[0])


def bound_vectors(bounds: Any, size: int) -> tuple[Vector | None, Vector | None]:
    if bounds is None:
        return None, None
    if isinstance(bounds, Bounds):
        lower, upper = bounds.lb, bounds.ub
    elif isinstance(bounds, np.ndarray) and bounds.shape[1:] == (2,):
        lower, upper = bounds.T
    else:
        try:
            pairs = [(low, high) for low, high in bounds]
        except (TypeError, ValueError):
            raise InputError(
                f"bounds must be a Bounds or a sequence of (min, max) pairs, not {bounds!r:.80}."
            ) from None
        if not pairs:
            return None, None
        lower, upper = (np.fromiter(side, object) for side in zip(*pairs, strict=True))
    lower = limit_vector(lower, size, -np.inf, "The lower side of bounds")
    upper = limit_vector(upper, size, np.inf, "The upper side of bounds")
    # None becomes NaN in an array of floats, and SciPy's methods take that as no bound too.
    lower[np.isnan(lower)], upper[np.isnan(upper)] = -np.inf, np.inf
    return lower, upper


def _number(entry: Any) -> Any:
    return entry.item() if isinstance(entry, np.ndarray) and entry.size == 1 else entry

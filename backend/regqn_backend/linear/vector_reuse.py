"""Reuses the memory of long vectors that nobody holds any more.

The allocator would hand it back to the system, and each iteration would pay for its page faults.
"""

import weakref

import numpy as np

from regqn_backend.linear.vectors import LONG
from regqn_backend.problem import Vector


class VectorPool:
    """Its vectors are ordinary: anyone may keep one, or a view of one, for as long as they like."""

    def __init__(self, size: int) -> None:
        self._size = size
        self._lent: list[tuple[memoryview, weakref.ref[Vector]]] = []

    def take(self) -> Vector:
        """As `np.empty`."""
        if self._size < LONG:
            return np.empty(self._size)
        idle = [memory for memory, vector in self._lent if vector() is None]
        memory = idle[-1] if idle else np.empty(self._size).data
        # A view keeps this array alive, as its own base is not an array.
        vector = np.frombuffer(memory)
        self._lent = [loan for loan in self._lent[-4:] if loan[1]() is not None]
        self._lent.append((memory, weakref.ref(vector)))
        return vector

    def release(self) -> None:
        """Hands back the idle memory."""
        self._lent = [loan for loan in self._lent if loan[1]() is not None]

    def copy(self, values: Vector) -> Vector:
        if self._size < LONG or values.dtype != float:
            return values.copy()
        vector = self.take()
        vector[:] = values
        return vector

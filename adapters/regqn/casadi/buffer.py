"""Calls of a CasADi function straight on NumPy arrays, with no conversion to DM."""

import casadi
import numpy as np

from regqn_backend.problem import Vector


class BufferedFunction:
    """A function whose last input is the parameter vector, with work arrays of its own.

    A call returns the nonzeros of each output, in arrays that the next call overwrites.
    """

    def __init__(self, function: casadi.Function, parameters: Vector) -> None:
        self._buffer, self._evaluate = function.buffer()
        # The buffer holds bare pointers, so these lists keep the arrays alive.
        self._inputs = [np.zeros(function.nnz_in(index)) for index in range(function.n_in())]
        self._outputs = [np.zeros(function.nnz_out(index)) for index in range(function.n_out())]
        self._inputs[-1][:] = parameters
        for index, array in enumerate(self._inputs):
            self._buffer.set_arg(index, array.data)
        for index, array in enumerate(self._outputs):
            self._buffer.set_res(index, array.data)

    def __call__(self, *arguments: Vector) -> list[Vector]:
        for array, argument in zip(self._inputs, arguments, strict=False):
            array[:] = argument
        self._evaluate()
        if self._buffer.ret():
            for array in self._outputs:
                array.fill(np.nan)
        return self._outputs

"""Calls of a CasADi function straight on NumPy arrays, with no conversion to DM."""

import casadi
import numpy as np

from regqn_backend.problem import Vector

_CALLBACK_FAILURE = 'Error calling "eval'  # how CasADi reports an exception in a casadi.Callback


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
        self._has_worked = False
        for index, array in enumerate(self._inputs):
            self._buffer.set_arg(index, array.data)
        for index, array in enumerate(self._outputs):
            self._buffer.set_res(index, array.data)

    def __call__(self, *arguments: Vector) -> list[Vector]:
        for array, argument in zip(self._inputs, arguments, strict=False):
            array[:] = argument
        if not self._try_to_evaluate():
            for array in self._outputs:
                array.fill(np.nan)
        return self._outputs

    def _try_to_evaluate(self) -> bool:
        """An integrator or a root finder that fails at a trial point only rejects that point.

        A failure at the first point, or in the user's own Python code, is the caller's to see.
        """
        try:
            self._evaluate()
        except RuntimeError as error:
            restore_interrupt(error)
            if not self._has_worked or _CALLBACK_FAILURE in str(error):
                raise
            return False
        self._has_worked = True
        return not self._buffer.ret()


def restore_interrupt(error: RuntimeError) -> None:
    """Raise the Ctrl-C that CasADi turned into `error`, if that is what it is."""
    if str(error).rstrip().endswith("KeyboardInterrupt"):
        raise KeyboardInterrupt from None

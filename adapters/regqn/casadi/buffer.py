"""Calls of a CasADi function straight on NumPy arrays, with no conversion to DM."""

import casadi
import numpy as np

from regqn_backend.problem import Vector

_CALLBACK_FAILURE = 'Error calling "eval'  # how CasADi reports an exception in a casadi.Callback


class _Workspace:
    """CasADi's buffer holds bare pointers, so this keeps the arrays alive beside it."""

    def __init__(self, function: casadi.Function, copies: int) -> None:
        self.buffer, self.evaluate = function.buffer()
        inputs = [np.zeros(function.nnz_in(index)) for index in range(function.n_in())]
        self.outputs = [np.zeros(function.nnz_out(index)) for index in range(function.n_out())]
        for index, array in enumerate(inputs):
            self.buffer.set_arg(index, array.data)
        for index, array in enumerate(self.outputs):
            self.buffer.set_res(index, array.data)
        self.inputs = [array.reshape(copies, array.size // copies) for array in inputs]


class Buffers:
    """Lends a function's work arrays to one solve at a time, so that later ones need not make any.

    A function that is mapped over `copies` takes one argument for all, or a row for each.
    """

    def __init__(self, function: casadi.Function, copies: int = 1) -> None:
        self.function = function
        self._copies = copies
        self._idle: list[_Workspace] = []

    def bind(self, parameters: Vector) -> "BufferedFunction":
        return BufferedFunction(self.function, parameters, self._copies, self._idle)


class BufferedFunction:
    """A function whose last input is the parameter vector, with work arrays of its own.

    A call returns the nonzeros of each output, in arrays that the next call overwrites.
    """

    _idle: list[_Workspace] | None = None  # where its workspace goes afterwards

    def __init__(
        self,
        function: casadi.Function,
        parameters: Vector,
        copies: int = 1,
        idle: list[_Workspace] | None = None,
    ) -> None:
        try:
            workspace = (idle or []).pop()
        except IndexError:
            workspace = _Workspace(function, copies)
        self._workspace, self._idle = workspace, idle
        self._buffer, self._evaluate = workspace.buffer, workspace.evaluate
        self._inputs, self._outputs = workspace.inputs, workspace.outputs
        self._inputs[-1][:] = parameters
        self._has_worked = False

    def __del__(self) -> None:
        if self._idle is not None:
            self._idle.append(self._workspace)

    def __call__(self, *arguments: Vector | float) -> list[Vector]:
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

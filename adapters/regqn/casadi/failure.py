"""Carries a Python exception out through CasADi, which knows only RuntimeError."""

import sys
from types import FrameType

from regqn_backend.errors import InputError


def hand_over(error: BaseException) -> str:
    """The text of the RuntimeError that CasADi will raise. The C++ side calls this."""
    caller = sys._getframe().f_back
    if not isinstance(error, Exception) and caller is not None and sys.getprofile() is None:
        _raise_on_leaving(caller, error)
    if isinstance(error, InputError | RuntimeError):
        return str(error)
    return f"{type(error).__name__}: {error}"


def _raise_on_leaving(caller: FrameType, error: BaseException) -> None:
    """Replace the RuntimeError with `error` as it leaves the frame that called into CasADi.

    As a RuntimeError, Ctrl-C would be swallowed by any loop that survives a failed solve. A profile
    function is the one hook that runs there, and Python removes it as soon as it raises.
    """

    def replace(frame: FrameType, event: str, argument: object) -> None:
        if frame is caller:
            raise error

    sys.setprofile(replace)

"""The exceptions of the backend."""

from regqn_backend.status import Status


class InputError(ValueError):
    """The problem or an option is not valid. The message names the cause."""


class StopSolve(Exception):
    """Ends a run from any depth. It never leaves the backend: `solve` turns it into a result."""

    def __init__(self, status: Status, detail: str = "") -> None:
        super().__init__(detail or status.name)
        self.status = status
        self.detail = detail

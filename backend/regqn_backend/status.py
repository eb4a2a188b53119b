"""Why a run ended, in words a user can act on."""

from enum import Enum

PROCESSOR_TIME_IS_UP = "It is max_cpu_time, which counts processor time."


class Status(Enum):
    """The reason for stopping. `code` is the `status` of `minimize` and never changes."""

    SOLVED = 0, "Solved: the optimality test holds at the returned point.", ""
    ITERATION_LIMIT = (
        1,
        "Stopped at the iteration limit.",
        "Raise max_iter, or solve again from the returned point.",
    )
    EVALUATION_LIMIT = (
        2,
        "Stopped at the evaluation limit.",
        "Raise max_eval, or solve again from the returned point.",
    )
    TIME_LIMIT = (
        3,
        "Stopped at the time limit.",
        "Raise time_limit, or solve again from the returned point.",
    )
    MEMORY_LIMIT = (
        4,
        "Stopped because the method's storage is full.",
        "Raise memory_limit, or choose a limited-memory method.",
    )
    STALLED = (
        5,
        "Stopped short of the tolerance: no step makes further progress.",
        "",  # it depends on the cause, so the detail gives it
    )
    INFEASIBLE = (
        6,
        "Locally infeasible: no nearby point violates the constraints less.",
        "Check the violated constraints, or start from another point.",
    )
    UNBOUNDED = (
        7,
        "Unbounded: the objective keeps improving as the variables grow.",
        "Add the missing bound or constraint, or check the objective's sign.",
    )
    NOT_FINITE = (
        8,
        "Stopped at a NaN or an infinite value.",
        "Give a start and bounds within which the model and its gradient are finite.",
    )
    WRONG_GRADIENT = (
        9,
        "Stopped because a derivative does not match its function.",
        "Correct the derivative; the option check_derivatives tests every entry at the start.",
    )
    STOPPED = (
        10,
        "Stopped at the callback's request.",
        "Solve again from the returned point to go on.",
    )
    ACCEPTABLE = (
        11,
        "Solved to the acceptable level: the returned point meets the acceptable tolerances only.",
        "For more accuracy, rescale the model or lower acceptable_tol or progress_tol.",
    )

    def __init__(self, code: int, meaning: str, advice: str) -> None:
        self.code = code
        self.meaning = meaning
        self.advice = advice

    @property
    def is_success(self) -> bool:
        return self in (Status.SOLVED, Status.ACCEPTABLE)

    def explain(self, detail: str = "") -> str:
        """What happened, the particulars of this run, and what to try."""
        return " ".join(part for part in (self.meaning, detail, self.advice) if part)

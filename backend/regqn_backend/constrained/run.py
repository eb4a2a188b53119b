"""A run with general constraints: from the start to a status and the best point."""

import math
from collections.abc import Iterator
from contextlib import closing, suppress

import numpy as np

from regqn_backend.constrained.inner import InnerSolver, MethodSolver, StructuredSolver
from regqn_backend.constrained.kkt import Factorizer
from regqn_backend.constrained.model import Model, Sample
from regqn_backend.constrained.optimality import Candidate, Judge
from regqn_backend.constrained.outer import MultiplierMethod
from regqn_backend.constrained.penalty import Penalty, PenaltyPoint
from regqn_backend.constrained.scaling import measure_scales
from regqn_backend.divergence import Divergence
from regqn_backend.errors import StopSolve
from regqn_backend.loop import Move
from regqn_backend.monitor import Monitor
from regqn_backend.options import Options
from regqn_backend.problem import Problem, Vector
from regqn_backend.result import Outcome, Solution
from regqn_backend.start import nudge_start
from regqn_backend.status import Status
from regqn_backend.stopping import StoppingTest
from regqn_backend.warm_start import WarmStart


class ConstrainedRun:
    def __init__(self, problem: Problem, options: Options, model: Model, monitor: Monitor) -> None:
        self._problem = problem
        self._options = options
        self._model = model
        self._monitor = monitor
        self._judge = Judge(model, options)
        self._factorizer = Factorizer()

    def run(self, warm_start: WarmStart | None) -> Outcome:
        model, options = self._model, self._options
        start = model.evaluate(model.box.project(self._problem.start.copy()))
        zeros = np.zeros(model.rows.size)
        model.evaluator.start_clock()
        if (
            options.method == "auto"
            and model.has_jacobian
            and self._factorizer.analyse(start.jacobian)
        ):
            inner = StructuredSolver(model, options, self._factorizer)
        else:
            inner = MethodSolver(model, options)
        method = MultiplierMethod(model, self._judge, inner, measure_scales(model, start))
        current = best = self._judge.assess(start, zeros)
        status = Status.STALLED
        try:
            self._monitor.record(
                None,
                current.sample.objective.value,
                current.optimality,
                current.violation,
                lambda: self._judge.solution(current),
            )
            for _ in range(3):
                for iterate, current in method.search(current):
                    self._monitor.record(
                        iterate.move,
                        current.sample.objective.value,
                        current.optimality,
                        current.violation,
                        lambda: self._judge.solution(current),
                    )
                    if self._judge.passes(current):
                        raise StopSolve(Status.SOLVED)
                    self._monitor.check_iteration_limit()
                inner.forget()
        except StopSolve as stop:
            status = stop.status
        return Outcome(status, "", self._judge.solution(current), inner.save())

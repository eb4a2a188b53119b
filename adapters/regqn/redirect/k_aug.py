"""`k_aug`: writes the derivatives at a solution into the files that Pyomo and IDAES read."""

import io
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from pyomo.repn.plugins.nl_writer import NLWriter
from scipy import sparse
from scipy.sparse.linalg import inv

from regqn.pyomo.report import Report
from regqn.pyomo.sensitivity import Linearization
from regqn.redirect.stand_in import ParametricStandIn, marked, places
from regqn_backend.errors import InputError
from regqn_backend.problem import Indices, SparseMatrix, Vector
from regqn_backend.result import Result
from regqn_backend.sensitivity import jacobian
from regqn_backend.status import Status

SENSITIVITY_FILE = "dsdp_in_.in"

_TOOLBOX_BLOCK = "_SENSITIVITY_TOOLBOX_DATA"
_MODES = {"dsdp_mode", "print_kkt"}
_WITHOUT_EFFECT = {"no_barrier", "no_inertia", "no_scale", "target_log10mu", "deb_kkt"}


class KAug(ParametricStandIn):
    """k_aug takes the model's values for a solution. This solves from them, to make sure."""

    parameter_suffix = "dcdp"

    def _run(self, model: Any, config: Any, given: Mapping[str, Any]) -> tuple[Report, Result]:
        if not given.keys() & _MODES or given.keys() - _MODES - _WITHOUT_EFFECT:
            raise InputError(
                "In place of k_aug, regqn takes the options dsdp_mode and print_kkt, and got"
                f" {sorted(given)}. For a reduced Hessian, use the solver's sensitivity()."
            )
        if "dsdp_mode" not in given:
            report, result = super()._run(model, config, {"max_iter": 0, "print_level": 0})
            _write_derivatives(model, report, result)
            config.load_solutions = False
            message = "Wrote the derivatives at the model's values."
            return replace(report, loader=None), replace(
                result, status=Status.SOLVED, message=message
            )
        started = time.perf_counter()
        with _with_the_users_sense(model):
            report, result = super()._run(model, config, {})
        _write_sensitivities(model, report, result)
        if "print_kkt" in given:
            _write_derivatives(model, report, result)
        np.savetxt("timings_k_aug_dsdp.txt", [time.perf_counter() - started])
        return report, result


def file_order(model: Any) -> tuple[list[Any], list[Any]]:
    """The variables and the constraints, in the order of the .nl file.

    The toolbox's own variables come last. Pyomo drops their names from its list of columns but not
    their numbers, so in any other place they would shift the numbers of the others.
    """
    written = NLWriter().write(
        model,
        io.StringIO(),
        scale_model=False,
        linear_presolve=False,
        skip_trivial_constraints=False,
    )
    block = model.component(_TOOLBOX_BLOCK)
    return sorted(
        written.variables, key=lambda each: each.parent_block() is block
    ), written.constraints


@contextmanager
def _with_the_users_sense(model: Any) -> Iterator[None]:
    """The toolbox's copy of an objective is always minimized, which would leave a maximum."""
    copies = getattr(model.component(_TOOLBOX_BLOCK), "_replaced_map", {})
    senses = [
        (copy, copy.sense, old.sense) for copy, old in copies.items() if hasattr(old, "sense")
    ]
    try:
        for copy, _, sense in senses:
            copy.sense = sense
        yield
    finally:
        for copy, sense, _ in senses:
            copy.sense = sense


def _write_sensitivities(model: Any, report: Report, result: Result) -> None:
    """For each parameter, minus the derivatives of the variables and then of the duals."""
    if report.solved is None:
        raise InputError(f"k_aug needs a solution, and none was found. {result.message}")
    translation = report.solved.translation
    constraints = marked(report.suffixes, KAug.parameter_suffix, translation.constraints)
    if not constraints:
        raise InputError(
            "dsdp_mode needs the suffix dcdp on each constraint that sets a parameter."
        )
    system, table = Linearization(report.solved), []
    variables, rows = file_order(model)
    columns, order = _found(variables, translation.variables), _found(rows, translation.constraints)
    marked_rows = _found(constraints, translation.constraints)
    for constraint, row in zip(constraints, marked_rows, strict=True):
        unit = system.kkt.shift(np.eye(1, system.kkt.constraints, row)[0])
        slopes = system.derivatives(system.change(unit, f"the parameter in '{constraint.name}'"))
        table += [_taken(slopes.x, columns), _taken(slopes.duals, order)]
    np.savetxt(SENSITIVITY_FILE, 0.0 - np.concatenate(table))
    np.savetxt("conorder.txt", _found(constraints, rows), "%d")


def _write_derivatives(model: Any, report: Report, result: Result) -> None:
    """The objective's gradient, and the Jacobian as column, row and value, counted from 1."""
    problem, loader = report.problem, report.loader
    if problem is None or loader is None:
        raise InputError(f"k_aug cannot evaluate the model. {result.message}")
    assert problem.objective.value_and_gradient is not None
    x = result.solution.x if report.solved else problem.start
    gradient = loader.answer.sign * problem.objective.value_and_gradient(x)[1]
    matrix = sparse.vstack([sparse.csr_array(gradient[None]), jacobian(problem, x)], "csr")
    matrix = _without_definitions(matrix, 1 + len(loader.constraints), len(loader.variables))
    gradient, entries = matrix[:1].toarray()[0], matrix[1:].tocoo()
    variables, rows = file_order(model)
    columns = _found(variables, loader.variables)
    row_numbers = _found(loader.constraints, rows)[entries.row] + 1
    column_numbers = _found(loader.variables, variables)[entries.col] + 1
    table = np.column_stack([column_numbers, row_numbers, entries.data])
    folder = Path("GJH")
    folder.mkdir(exist_ok=True)
    np.savetxt(folder / "gradient_f_print.txt", _taken(gradient, columns))
    np.savetxt(folder / "A_print.txt", table[table[:, :2].all(axis=1)], "%d\t%d\t%.17g")


def _without_definitions(matrix: SparseMatrix, rows: int, columns: int) -> SparseMatrix:
    """By the chain rule, as each of regqn's own rows defines one of its own variables."""
    own = matrix[rows:, columns:].tocsc()
    if own.shape[0] != own.shape[1]:
        raise InputError("print_kkt has no form for complementarity or for a grey box.")
    if not own.shape[0]:
        return matrix
    slopes = sparse.csr_array(inv(own).reshape(own.shape)) @ matrix[rows:, :columns]
    return (matrix[:rows, :columns] - matrix[:rows, columns:] @ slopes).tocsr()


def _found(wanted: list[Any], components: list[Any]) -> Indices:
    """The place of each, or -1: the .nl writer and regqn drop different terms that vanish."""
    known = places(components)
    return np.array([known.get(id(each), -1) for each in wanted], np.intp)


def _taken(numbers: Vector, found: Indices) -> Vector:
    return np.append(numbers, 0.0)[found]

"""An .nl file as a CasADi model: plain scalar expressions, so no solver gets a form made for it."""

import math
from pathlib import Path

from regqn.ampl.reader import read_nl
from regqn.casadi.structure import expressions_of
from regqn.expressions.external import ExternalCalls
from regqn.expressions.formulation import Formulation
from regqn_backend.errors import InputError
from regqn_models.problem import CasadiProblem


def load_nl(path: Path) -> CasadiProblem:
    """With the first objective, as in Ipopt. A maximization becomes the minimization of -f."""
    try:
        file = read_nl(path, objective=1)
    except InputError:  # it may have none, and any other fault is found again
        file = read_nl(path)
    model, data = file.model, file.data
    if model.has_complementarity:
        raise InputError(f"{path} has complementarity conditions, which nlpsol does not take.")
    written = Formulation(model._graph, model._roots, data.start.size, 0)
    x, _, f, g = expressions_of(written.function(ExternalCalls(), least_width=math.inf))
    arguments = {"x0": data.start, "lbx": data.lower, "ubx": data.upper}
    arguments |= {"lbg": data.constraint_lower, "ubg": data.constraint_upper}
    return CasadiProblem({"x": x, "f": f, "g": g}, arguments)

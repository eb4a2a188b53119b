"""An .nl file as a CasADi model. CasADi reads it, so that no solver gets a form made for it."""

from pathlib import Path

import casadi
import numpy as np

from regqn_backend.errors import InputError
from regqn_models.problem import CasadiProblem


def load_nl(path: Path) -> CasadiProblem:
    """A maximization becomes the minimization of -f."""
    file = casadi.NlpBuilder()
    file.import_nl(str(path))
    if any(file.discrete):
        raise InputError(f"{path} has integer variables.")
    objective = file.f if file.f.numel() else casadi.MX(0)
    function = casadi.Function("nlp", [casadi.vcat(file.x)], [objective, casadi.vcat(file.g)])
    # The reader builds one MX node for each scalar operation, which SX evaluates far faster.
    x = casadi.SX.sym("x", len(file.x))
    f, g = function.expand()(x)
    given = {"x0": file.x_init, "lbx": file.x_lb, "ubx": file.x_ub}
    given |= {"lbg": file.g_lb, "ubg": file.g_ub}
    arguments = {name: np.array(vector, dtype=float) for name, vector in given.items()}
    return CasadiProblem({"x": x, "f": f, "g": casadi.vec(g)}, arguments)

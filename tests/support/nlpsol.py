"""Small CasADi problems and callbacks for the tests of the plugin."""

import casadi as ca

import regqn  # noqa: F401

QUIET = {"print_time": False, "regqn.print_level": 0}
IPOPT = {
    "print_time": False,
    "ipopt": {"print_level": 0, "sb": "yes", "tol": 1e-10, "bound_relax_factor": 0},
}


def quiet_solver(nlp, plugin_options=None, **options):
    settings = {"print_time": False, "regqn": {"print_level": 0, **options}}
    return ca.nlpsol("solver", "regqn", nlp, settings | (plugin_options or {}))


def valley(kind=ca.SX):
    """Rosenbrock's function, least at (p, p²)."""
    x, p = kind.sym("x", 2), kind.sym("p")
    return {"x": x, "p": p, "f": (x[0] - p) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2}


def entries(matrix):
    return ca.DM(matrix).full().ravel()


class Watcher(ca.Callback):
    """An iteration_callback that passes the solver's outputs, by name, to `action`."""

    def __init__(self, action, variables, rows=0):
        super().__init__()
        self.action = action
        self.sizes = {"x": variables, "lam_x": variables, "g": rows, "lam_g": rows, "f": 1}
        self.construct("watcher", {})

    def get_n_in(self):
        return ca.nlpsol_n_out()

    def get_sparsity_in(self, index):
        return ca.Sparsity.dense(self.sizes.get(ca.nlpsol_out(index), 0))

    def eval(self, arguments):
        outputs = dict(zip(ca.nlpsol_out(), map(entries, arguments), strict=True))
        return [float(bool(self.action(outputs)))]


class Blackbox(ca.Callback):
    """A scalar Python function inside a model, differentiated by CasADi's differences."""

    def __init__(self, function):
        super().__init__()
        self.function = function
        self.construct("blackbox", {"enable_fd": True})

    def eval(self, arguments):
        return [self.function(float(arguments[0]))]

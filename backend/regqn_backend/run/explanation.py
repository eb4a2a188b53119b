"""Puts a verdict into words: how accurate a success is, and what blocks a stalled run."""

from regqn_backend.options.declarations import Options
from regqn_backend.problem import Names
from regqn_backend.run.iterate import Iterate
from regqn_backend.run.stopping import DESIRED, LAST_RESORT, OptimalityTest, Shortfall

TELLING_ERROR = 0.1  # an error below this share of a residual is not what holds it up


def describe_accuracy(test: OptimalityTest, point: Iterate, options: Options) -> str:
    """For a success. It is empty unless rounding or noise has stood in for a tolerance."""
    within = point.optimality <= options.tol and point.violation <= options.constr_viol_tol
    if point.is_interior:
        return (
            "The solution is degenerate, so bounds that are nearly active keep small multipliers."
        )
    if within and point.error is None and point.last_step:
        return ""
    missed = {each.quantity for each in test.shortfalls(point, DESIRED)}
    parts = []
    if "derivative" in missed:
        parts.append(f"the optimality is {test.residuals(point).max():.2g}")
    if missed - {"derivative"}:
        parts.append(f"the violation is {point.violation:.2g}")
    if not parts:
        return ""
    return f"It holds as far as rounding and noise in the model allow: {' and '.join(parts)}."


def describe_stall(test: OptimalityTest, point: Iterate, options: Options, names: Names) -> str:
    """Names each option that blocks success, and only the causes that were measured."""
    shortfalls = list(test.shortfalls(point, LAST_RESORT))
    if not shortfalls:
        return "The gradient has faded, but the objective still falls as the variables grow."
    sentences = [_describe(each, point, options, names) for each in shortfalls]
    blocking = " and ".join(dict.fromkeys(each.option for each in shortfalls))
    advice = f"Set {blocking} higher if the returned point is good enough, or rescale the model."
    return " ".join([*dict.fromkeys(sentences), advice])


def _describe(shortfall: Shortfall, point: Iterate, options: Options, names: Names) -> str:
    option, quantity, index, amount, limit = shortfall
    relative = limit < getattr(options, option)
    allowed = f"{option} allows {limit:.2g}" + (" beside its terms" if relative else "")
    if quantity == "complementarity":
        return f"The complementarity is {amount:.2g}, and {allowed}."
    if quantity == "violation":
        return f"Constraint {names.constraint(index)} is off by {amount:.2g}, and {allowed}."
    if quantity == "gap":
        name = names.constraint(index)
        return (
            f"Constraint {name} has a multiplier but is {amount:.2g} from its bound, and {allowed}."
        )
    sentence = f"The optimality is {amount:.2g} in {names.variable(index)}, and {allowed}."
    error = 0.0 if point.error is None else point.error.item(index)
    if not error > TELLING_ERROR * amount:
        return sentence
    if point.differenced:
        return (
            f"{sentence} Differences give that derivative only to within {error:.1g};"
            " an exact gradient may do better."
        )
    return f"{sentence} Rounding or noise in that derivative is about {error:.1g}."

"""The problems by name."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from numbers import Integral
from typing import NamedTuple

from regqn_backend.errors import InputError
from regqn_models.problem import Problem
from regqn_models.problems import applications, bounded, constrained, general, least_squares
from regqn_models.spelling import unknown_name

DEFAULT_SIZE = 1000


class _Definition(NamedTuple):
    build: Callable[[int], Problem]
    smallest: int = 2


_BY_KIND = {
    "unconstrained": {
        "ARWHEAD": _Definition(general.arwhead),
        "BDQRTIC": _Definition(general.bdqrtic, 5),
        "BROYDN3DLS": _Definition(least_squares.broydn3dls),
        "COSINE": _Definition(general.cosine),
        "CRAGGLVY": _Definition(least_squares.cragglvy, 4),
        "CURLY10": _Definition(partial(general.curly, bandwidth=10)),
        "CURLY20": _Definition(partial(general.curly, bandwidth=20)),
        "CURLY30": _Definition(partial(general.curly, bandwidth=30)),
        "DIXMAANB": _Definition(partial(general.dixmaan, coupling=0.0625, exponent=0), 3),
        "DIXMAANG": _Definition(partial(general.dixmaan, coupling=0.125, exponent=1), 3),
        "DIXMAANL": _Definition(partial(general.dixmaan, coupling=0.26, exponent=2), 3),
        "DIXON3DQ": _Definition(least_squares.dixon3dq, 3),
        "DQRTIC": _Definition(least_squares.dqrtic),
        "EDENSCH": _Definition(least_squares.edensch),
        "ENGVAL1": _Definition(general.engval1),
        "EXTROSNB": _Definition(least_squares.extrosnb),
        "FLETCHCR": _Definition(least_squares.fletchcr),
        "FREUROTH": _Definition(least_squares.freuroth),
        "GENHUMPS": _Definition(general.genhumps),
        "INDEFM": _Definition(general.indefm, 3),
        "LIARWHD": _Definition(least_squares.liarwhd),
        "NCB20": _Definition(general.ncb20, 31),
        "NONCVXU2": _Definition(general.noncvxu2),
        "NONDQUAR": _Definition(least_squares.nondquar, 3),
        "PENALTY1": _Definition(least_squares.penalty1),
        "POWELLSG": _Definition(least_squares.powellsg, 4),
        "POWER": _Definition(least_squares.power),
        "SCHMVETT": _Definition(general.schmvett, 3),
        "TOINTGSS": _Definition(general.tointgss, 3),
        "TQUARTIC": _Definition(least_squares.tquartic),
        "TRIDIA": _Definition(least_squares.tridia),
        "WOODS": _Definition(least_squares.woods, 4),
    },
    "bounded": {
        "BIGGSB1": _Definition(bounded.biggsb1),
        "GENROSEB": _Definition(bounded.genroseb),
        "MCCORMCK": _Definition(bounded.mccormck),
        "NONSCOMP": _Definition(bounded.nonscomp),
        "OBSTCLAE": _Definition(bounded.obstclae, 9),
        "SPRINGNET": _Definition(applications.springnet, 8),
        "TORSION1": _Definition(bounded.torsion1, 9),
    },
    "constrained": {
        "CHAIN": _Definition(constrained.chain, 3),
        "FLOWSHEET": _Definition(applications.flowsheet, 13),
        "HAGER1": _Definition(constrained.hager1, 3),
        "HEATING": _Definition(applications.heating, 8),
        "ISOTONIC": _Definition(constrained.isotonic),
        "LUKVLE1": _Definition(constrained.lukvle1, 3),
        "POWERFLOW": _Definition(applications.powerflow, 24),
        "REACTOR": _Definition(applications.reactor, 14),
        "VANDERPOL": _Definition(constrained.vanderpol, 9),
    },
}
_DEFINITIONS = {name: entry for group in _BY_KIND.values() for name, entry in group.items()}

KINDS = tuple(_BY_KIND)


def names(kind: str | None = None) -> list[str]:
    """The names of all problems, or of the "unconstrained", "bounded" or "constrained" ones."""
    if kind is None:
        return list(_DEFINITIONS)
    if kind not in _BY_KIND:
        raise unknown_name("kind of problem", kind, KINDS, f"The kinds are {', '.join(KINDS)}.")
    return list(_BY_KIND[kind])


def check(name: str, size: float) -> None:
    """Raises InputError unless `load` can build this problem."""
    if name not in _DEFINITIONS:
        raise unknown_name("problem", name, _DEFINITIONS, "`regqn-bench list` shows the names.")
    smallest = _DEFINITIONS[name].smallest
    if not isinstance(size, Integral) or size < smallest:
        raise InputError(f"The size of {name} must be an integer ≥ {smallest}, not {size!r}.")


def load(name: str, size: int = DEFAULT_SIZE) -> Problem:
    """The named problem with `size` variables, or the most below that its structure allows."""
    check(name, size)
    return replace(_DEFINITIONS[name].build(int(size)), name=name)

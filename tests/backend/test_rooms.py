"""The backend's layout: few loose modules, and rooms that import one way."""

import ast
from importlib.util import resolve_name
from pathlib import Path

import pytest

BACKEND = Path(__file__).parents[2] / "backend" / "regqn_backend"
# Each may import only from those before it.
ORDER = [
    *["kernels", "status", "errors", "problem", "warm_start", "result"],
    *["options", "linear", "evaluation", "curvature"],
    *["loop", "steps", "controls", "auto", "methods"],
    *["run", "constrained", "augmented_lagrangian", "solve", "sensitivity"],
]
ABOVE_THE_BACKEND = {"regqn", "regqn_models", "casadi", "pyomo"}


def modules_by_room():
    rooms = {}
    for path in sorted(BACKEND.rglob("*.py")):
        rooms.setdefault(path.relative_to(BACKEND).parts[0].removesuffix(".py"), []).append(path)
    return rooms


def imported_names(source, package):
    """Dotted and absolute, from anywhere in the source."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}" for alias in node.names)


def forbidden_imports(source, package, room):
    allowed = ["__init__", *ORDER[: ORDER.index(room) + 1]] if room in ORDER else []
    for name in imported_names(source, package):
        top, target, *_ = f"{name}.__init__".split(".")
        if top in ABOVE_THE_BACKEND or (top == BACKEND.name and target not in allowed):
            yield name


def test_at_most_ten_modules_lie_loose():
    assert len(list(BACKEND.glob("*.py"))) <= 10


def test_every_room_has_its_place_in_the_order():
    assert set(modules_by_room()) == {"__init__", *ORDER}


def test_rooms_import_one_way():
    found = []
    for room, paths in modules_by_room().items():
        for path in paths:
            module = path.relative_to(BACKEND.parent)
            source, package = path.read_text(encoding="utf-8"), ".".join(module.parent.parts)
            found += [f"{module}: {name}" for name in forbidden_imports(source, package, room)]
    assert not found


@pytest.mark.parametrize(
    "source",
    [
        "import regqn_backend.run.driver",
        "from regqn_backend import run",
        "from ..run import driver",
        "def late():\n    from regqn_backend.run.driver import conclude",
        "import casadi",
    ],
)
def test_every_form_of_import_is_seen(source):
    assert list(forbidden_imports(source, "regqn_backend.linear", "linear"))

#!/usr/bin/env python3
"""Installs regqn as a user without a compiler would, in a new environment, and runs it.

A release wheel must load its kernels, and run the README's tour with every supported CasADi. A
clone must serve Pyomo, `minimize` and the command on the kernels' NumPy twins, and run the tour
once `regqn build-plugin` has had a compiler.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from build_wheels import PLATFORMS

_WITHOUT_THE_PLUGIN = """
import sys
import pyomo.environ as pyo
model = pyo.ConcreteModel()
model.x = pyo.Var([1, 2], bounds=(0, 3), initialize=1)
model.area = pyo.Constraint(expr=model.x[1] * model.x[2] >= 1)
model.cost = pyo.Objective(expr=model.x[1] + 4 * model.x[2])

pyo.assert_optimal_termination(pyo.SolverFactory("regqn").solve(model))
assert abs(model.cost() - 4) < 1e-4 and "regqn" not in sys.modules  # so the command solved it

import regqn
model.x.set_values({1: 1, 2: 1})
pyo.assert_optimal_termination(pyo.SolverFactory("regqn").solve(model))
assert abs(model.cost() - 4) < 1e-4
assert abs(regqn.minimize(lambda x: (x[0] - 3) ** 2, [0]).x[0] - 3) < 1e-4
"""
_ASK_FOR_THE_PLUGIN = """
import casadi, regqn
try:
    casadi.nlpsol("solver", "regqn", {"x": casadi.SX.sym("x")})
except RuntimeError as error:
    assert "Run `regqn build-plugin`" in str(error) and "No C++ compiler" in str(error), error
else:
    raise AssertionError("There is a plugin.")
"""
_WHICH_KERNELS = """
import importlib, pkgutil, sys
from regqn_backend import kernels
from regqn_backend.kernels.library import COMPILED, TWINS
for module in pkgutil.iter_modules(kernels.__path__):
    importlib.import_module(f"{kernels.__name__}.{module.name}")
assert TWINS and set(COMPILED) == (set(TWINS) if sys.argv[1] == "compiled" else set()), COMPILED
"""
_PRETEND_ANOTHER_CASADI = "import casadi; casadi.CasadiMeta.version = lambda: '3.99.0'"
_WITH_NO_IMPORT = "import casadi; assert casadi.has_nlpsol('regqn')"


class Environment:
    """Runs Python with its own commands alone on the PATH, and with an empty cache."""

    def __init__(self, python: Path, scratch: Path) -> None:
        self.python, self.scratch = python, scratch
        self._commands = os.pathsep.join(map(str, [python.parent, python.parent / "Scripts"]))

    def run(self, *arguments: str | Path, with_compiler: bool = False) -> None:
        variables = os.environ | {"XDG_CACHE_HOME": str(self.scratch / "cache")}
        variables.pop("REGQN_KERNELS", None)
        if not with_compiler:
            variables["PATH"] = self._commands
            variables.pop("CXX", None)
        done = subprocess.run(
            [self.python, *arguments],
            cwd=self.scratch,
            env=variables,
            capture_output=True,
            text=True,
            errors="replace",
        )
        if done.returncode:
            sys.exit(f"{done.stdout}{done.stderr}\nFailed with {done.returncode}: {arguments}")

    def pip(self, *arguments: str | Path) -> None:
        self.run("-m", "pip", *arguments)

    def tour(self) -> None:
        self.run("-m", "regqn_models.examples.tour")


def check_wheel(environment: Environment, wheel: Path) -> None:
    environment.pip("install", wheel)
    environment.run("-c", _WHICH_KERNELS, "compiled")
    environment.run("-c", _WITHOUT_THE_PLUGIN)
    environment.run("-c", _PRETEND_ANOTHER_CASADI + _ASK_FOR_THE_PLUGIN)
    print(
        "Pyomo, minimize and the command run compiled. A new CasADi asks for a build.", flush=True
    )
    platform = next(each for each in PLATFORMS.values() if each.system == sys.platform)
    for version, tag in platform.casadi_wheels():
        request = ["--no-deps", "--only-binary=:all:", f"--platform={tag}", "--dest=."]
        environment.pip("download", *request, f"casadi=={version}")
        (casadi,) = environment.scratch.glob("casadi-*.whl")
        environment.pip("install", "--no-deps", "--no-compile", "--force-reinstall", casadi)
        casadi.unlink()
        environment.run("-c", _WITH_NO_IMPORT)
        environment.tour()
        print(f"The tour runs with CasADi {version} for {tag}.", flush=True)


def check_clone(environment: Environment, clone: Path) -> None:
    environment.pip("install", clone)
    environment.run("-c", _WHICH_KERNELS, "numpy")
    environment.run("-c", _WITHOUT_THE_PLUGIN)
    environment.run("-c", _ASK_FOR_THE_PLUGIN)
    print("Pyomo, minimize and the command run on NumPy. CasADi asks for a build.", flush=True)
    environment.run("-m", "regqn", "build-plugin", with_compiler=True)
    environment.tour()
    print("The tour runs after `regqn build-plugin`.", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("source", type=Path, help="a release wheel, or the folder of a clone")
    parser.add_argument(
        "--in-place", action="store_true", help="install into this Python, if it has no venv"
    )
    arguments = parser.parse_args()
    source = arguments.source.resolve()
    # A user's folder may well hold a space and an accent.
    with tempfile.TemporaryDirectory(prefix="régqn check ") as scratch:
        python = Path(sys.executable)
        if not arguments.in_place:
            subprocess.run([python, "-m", "venv", Path(scratch, "venv")], check=True)
            name = "Scripts/python.exe" if sys.platform == "win32" else "bin/python"
            python = Path(scratch, "venv", name)
        environment = Environment(python, Path(scratch))
        environment.pip("uninstall", "--yes", "regqn")
        (check_clone if source.is_dir() else check_wheel)(environment, source)


if __name__ == "__main__":
    main()

"""Compiles the CasADi plugin into the wheel. The install succeeds even if that fails."""

import os
import platform
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from itertools import pairwise
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface


class PluginBuildHook(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        self._folder = Path(tempfile.mkdtemp())
        compiler = Path(self.root, "adapters", "regqn", "casadi", "compiler.py")
        # An isolated build gets the newest CasADi, and the user may have another already. pip
        # isolates through the environment, so that with -E the same interpreter sees the user's.
        interpreters = [[sys.executable], [sys.executable, "-E"]]
        if "UV" in os.environ and (target := interpreter_under_uv(_installer_arguments())):
            interpreters.append([str(target), "-E"])
        for interpreter in interpreters:
            with suppress(OSError):
                subprocess.run([*interpreter, str(compiler), str(self._folder)], check=False)

        # CasADi looks for plugins in its own package folder.
        files = {str(path): f"casadi/{path.name}" for path in self._folder.iterdir()}
        build_data["force_include"].update(files)
        build_data["force_include_editable"].update(files)
        if any(not name.endswith(".txt") for name in files):
            tag = platform_tag(sysconfig.get_platform(), platform.machine())
            build_data.update(pure_python=False, tag=f"py3-none-{tag}")

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        shutil.rmtree(self._folder)


def platform_tag(system: str, machine: str) -> str:
    """The wheel's tag, from the platform as `sysconfig` names it."""
    if not system.startswith("macosx-"):
        return system.replace("-", "_").replace(".", "_")
    # From macOS 11 on, which is the first on ARM, installers know only the major versions. And
    # the plugin holds code for this machine alone, even if Python is universal.
    major, minor, *_ = (*map(int, system.split("-")[1].split(".")), 0)
    if major >= 11 or machine == "arm64":
        major, minor = max(major, 11), 0
    return f"macosx_{major}_{minor}_{machine}"


def interpreter_under_uv(arguments: list[str]) -> Path | None:
    """That of the environment into which uv installs. uv builds in another, and does not say."""
    for candidate in _targets_of_uv(arguments):
        for path in (candidate, candidate / "bin" / "python"):
            if os.path.isfile(path) and path.parents[1] != Path(sys.prefix):
                return path
    return None


def _targets_of_uv(arguments: list[str]) -> Iterator[Path]:
    """Environments or interpreters, in uv's order of preference."""
    working = Path(os.environ.get("PWD", ".")).absolute()  # the user's, and not the build's
    words = [word for argument in arguments for word in argument.split("=", 1)]
    named = [value for flag, value in pairwise(words) if flag in ("-p", "--python")]
    named += filter(None, map(os.environ.get, ("UV_PYTHON", "UV_PROJECT_ENVIRONMENT")))
    yield from (working / name for name in named)
    folders = [working / folder for folder in os.get_exec_path()]
    if "--system" not in words:
        # uv overwrites VIRTUAL_ENV, but an active environment is still on the PATH.
        yield from (each.parent for each in folders if os.path.isfile(each.parent / "pyvenv.cfg"))
        if os.environ.get("CONDA_DEFAULT_ENV", "base") != "base":
            yield working / os.environ.get("CONDA_PREFIX", "")
        yield from (folder / ".venv" for folder in (working, *working.parents))
    yield from (folder / "python3" for folder in folders)


def _installer_arguments() -> list[str]:
    """The command line of the process that asked for this build, where the system shows it."""
    try:
        return os.fsdecode(Path(f"/proc/{os.getppid()}/cmdline").read_bytes()).split("\0")
    except OSError:
        return []

"""Compiles the kernels and the CasADi plugin into the wheel. The install succeeds without them."""

import os
import platform
import runpy
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

# A folder of libraries that scripts/build_wheels.py has compiled, named for their platform tag.
_RELEASE_VARIABLE = "REGQN_RELEASE_LIBRARIES"
_ROOT = Path(__file__).parent
_PLUGIN_COMPILER = str(_ROOT / "adapters" / "regqn" / "casadi" / "compiler.py")
_KERNEL_COMPILER = str(_ROOT / "backend" / "regqn_backend" / "kernels" / "compiler.py")


class PluginBuildHook(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        self._scratch = Path(tempfile.mkdtemp())
        if release := os.environ.get(_RELEASE_VARIABLE):
            folder, tag = Path(release), Path(release).name
        else:
            folder, tag = self._scratch, platform_tag(sysconfig.get_platform(), platform.machine())
            self._compile_plugin(folder)
            self._compile_kernels(folder)

        # CasADi looks for plugins in its own package folder.
        files = {str(path): f"casadi/{path.name}" for path in folder.iterdir()}
        kernels_folder = runpy.run_path(_KERNEL_COMPILER)["FOLDER_NAME"]
        files |= {str(path): f"{kernels_folder}/{path.name}" for path in folder.glob("kernels-*")}
        build_data["force_include"].update(files)
        build_data["force_include_editable"].update(files)
        if any(not name.endswith(".txt") for name in files):
            build_data.update(pure_python=False, tag=f"py3-none-{tag}")

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        shutil.rmtree(self._scratch)

    def _compile_kernels(self, folder: Path) -> None:
        tools = runpy.run_path(_PLUGIN_COMPILER)
        with suppress(OSError, subprocess.CalledProcessError, tools["BuildError"]):
            runpy.run_path(_KERNEL_COMPILER)["build"](tools["find_compiler"](), str(folder))

    def _compile_plugin(self, folder: Path) -> None:
        # An isolated build gets the newest CasADi, and the user may have another already. pip
        # isolates through the environment, so that with -E the same interpreter sees the user's.
        for flags in ([], ["-E"]):
            with suppress(OSError):
                subprocess.run([sys.executable, *flags, _PLUGIN_COMPILER, str(folder)], check=False)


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

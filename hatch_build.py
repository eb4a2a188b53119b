"""Compiles the CasADi plugin into the wheel. The install succeeds even if that fails."""

import shutil
import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface


class PluginBuildHook(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        self._folder = Path(tempfile.mkdtemp())
        compiler = Path(self.root, "adapters", "regqn", "casadi", "compiler.py")
        # pip isolates a build through the environment, and gives it the newest CasADi. With -E
        # the same interpreter sees the CasADi that the user has already, and builds for that too.
        for flags in ([], ["-E"]):
            subprocess.run([sys.executable, *flags, compiler, self._folder], check=False)

        # CasADi looks for plugins in its own package folder.
        files = {str(path): f"casadi/{path.name}" for path in self._folder.iterdir()}
        build_data["force_include"].update(files)
        build_data["force_include_editable"].update(files)
        if any(not name.endswith(".txt") for name in files):
            platform = sysconfig.get_platform().replace("-", "_").replace(".", "_")
            build_data.update(pure_python=False, tag=f"py3-none-{platform}")

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        shutil.rmtree(self._folder)

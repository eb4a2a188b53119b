"""Compiles the plugin for one build of CasADi, by default the one that this interpreter imports.

The wheel's build hook runs this file as a script, before regqn or its dependencies are installed,
so it imports nothing of regqn. CasADi is imported late, to keep `import regqn` quick.
"""

import ctypes
import hashlib
import importlib.util
import os
import platform
import re
import shlex
import shutil
import subprocess
import sys
import tarfile
import tempfile
from contextlib import suppress
from pathlib import Path, PurePosixPath
from typing import NamedTuple

SOURCE_VARIABLE = "REGQN_CASADI_SOURCE"
FAILURE_NAME = "regqn_build_failure.txt"
OLD_STRINGS_SYMBOL = "_ZN6casadi10has_nlpsolERKSs"  # has_nlpsol, with the std::string of C++98

_SOURCES = Path(__file__).with_name("native")
_SUFFIXES = {"darwin": ".dylib", "win32": ".dll"}
_WINDOWS_RUNTIME = ("libstdc++-6.dll", "libgcc_s_seh-1.dll", "libwinpthread-1.dll")
_DOWNLOAD_SECONDS = 600


def loader_name(system: str = sys.platform) -> str:
    """The file that CasADi looks for."""
    return f"libcasadi_nlpsol_regqn{_SUFFIXES.get(system, '.so')}"


class BuildError(Exception):
    """The plugin cannot be built. The message says what is missing."""


class Target(NamedTuple):
    """A build of CasADi."""

    package: Path
    version: str
    revision: str
    compiler_flags: str
    has_old_strings: bool
    system: str  # as in sys.platform
    machine: str

    def definitions(self) -> list[str]:
        """The flags that fix the layout of CasADi's classes."""
        flags = [flag for flag in self.compiler_flags.split() if flag.startswith("-D")]
        return [*flags, f"-D_GLIBCXX_USE_CXX11_ABI={int(not self.has_old_strings)}"]

    def plugin_name(self) -> str:
        """The file name of the one plugin that is safe to load beside this CasADi.

        CasADi checks no version itself, and a plugin built for another patch release crashes it.
        """
        digest = hashlib.sha256()
        for part in (self.revision, self.machine, *self.definitions()):
            digest.update(part.encode())
        for source in sorted(_SOURCES.glob("*.?pp")):
            digest.update(source.read_bytes())
        suffix = _SUFFIXES.get(self.system, ".so")
        return f"libregqn_for_casadi-{self.version}-{digest.hexdigest()[:12]}{suffix}"


def installed_casadi() -> Target:
    import casadi

    meta = casadi.CasadiMeta
    return Target(
        Path(casadi.__file__).parent,
        meta.version(),
        meta.git_revision(),
        meta.compiler_flags(),
        hasattr(ctypes.CDLL(casadi._casadi.__file__), OLD_STRINGS_SYMBOL),
        sys.platform,
        # Windows on ARM reports its own processor, even while it emulates CasADi's only one.
        "x86_64" if sys.platform == "win32" else platform.machine(),
    )


def find_compiler() -> list[str]:
    """The command of a C++ compiler."""
    is_windows = sys.platform == "win32"
    if chosen := _words(os.environ.get("CXX", "")):
        if not shutil.which(chosen[0]):
            raise BuildError(f"The C++ compiler that CXX names, {chosen[0]}, was not found.")
        return chosen
    for name in ("g++",) if is_windows else ("c++", "g++", "clang++"):
        if shutil.which(name):
            return [name]
    wanted = "the g++ of MinGW-w64" if is_windows else "g++ or clang++"
    raise BuildError(f"No C++ compiler was found. Install {wanted}, or name one in CXX.")


def _words(command: str) -> list[str]:
    if shutil.which(command):  # a path may hold spaces
        return [command]
    # On Windows a backslash separates folders, and escapes nothing.
    escaped = command.replace("\\", "\\\\") if sys.platform == "win32" else command
    try:
        return shlex.split(escaped)
    except ValueError as error:
        raise BuildError(f"CXX is not a command: {error}.") from None


def build(folder: Path) -> Path:
    """Put the loader and the plugin for the installed CasADi in `folder`. Returns the plugin."""
    compiler, target = find_compiler(), installed_casadi()
    # The loader comes first: it needs no headers, and it can tell the user that they are missing.
    build_loader(compiler, target, folder)
    with tempfile.TemporaryDirectory() as scratch:
        return build_plugin(compiler, target, _source_tree(target.version, Path(scratch)), folder)


def build_loader(compiler: list[str], target: Target, folder: Path) -> None:
    _compile(compiler, target, ["loader.cpp"], folder / loader_name(target.system), [])


def build_plugin(compiler: list[str], target: Target, source_tree: Path, folder: Path) -> Path:
    plugin, package = folder / target.plugin_name(), target.package
    flags = [*target.definitions(), f"-I{source_tree}", f"-I{package / 'include'}"]
    # No run path is needed, as the process has loaded this same libcasadi already.
    if target.system == "win32":
        flags.append(str(package / "libcasadi.dll"))
    else:
        flags += [f"-L{package}", "-lcasadi"]
    _compile(compiler, target, ["plugin.cpp", "library.cpp"], plugin, flags)
    return plugin


def _compile(
    compiler: list[str], target: Target, sources: list[str], library: Path, flags: list[str]
) -> None:
    command = [*compiler, "-std=c++17", "-O2", "-ffp-contract=off", "-shared", "-fPIC", "-pthread"]
    if target.system == "darwin":
        command += ["-undefined", "dynamic_lookup"]
    if target.system == "win32":
        flags = [*flags, *_windows_runtime(target.package)]
    # Renamed into place, so that no process ever loads half a library.
    with tempfile.TemporaryDirectory(dir=library.parent) as scratch:
        output = Path(scratch, library.name)
        command += [*(str(_SOURCES / name) for name in sources), "-o", str(output), *flags]
        _run(command, f"The C++ compiler failed on {' and '.join(sources)}.")
        try:
            output.replace(library)
        except PermissionError as error:  # Windows locks a library while it is loaded
            raise BuildError(f"{error}\nClose the programs that use regqn first.") from None


def _windows_runtime(package: Path) -> list[str]:
    """Link to CasADi's C++ runtime, which the process will have, in place of the compiler's."""
    libraries = [package / name for name in _WINDOWS_RUNTIME]
    if not all(map(Path.is_file, libraries)):
        raise BuildError("The plugin needs a CasADi that was built with MinGW, as pip's is.")
    c_runtime = ["-lmingw32", "-lgcc", "-lmingwex", "-lmsvcrt", "-lkernel32"]
    return ["-nodefaultlibs", *map(str, libraries), "-Wl,-(", *c_runtime, "-Wl,-)"]


def _source_tree(version: str, scratch: Path) -> Path:
    """CasADi's source, for the internal headers that its wheel leaves out."""
    if not os.environ.get(SOURCE_VARIABLE):
        return download_headers(version, scratch)
    tree = Path(os.environ[SOURCE_VARIABLE]).expanduser()
    project = tree / "CMakeLists.txt"
    if not (project.is_file() and (tree / "casadi/core/nlpsol_impl.hpp").is_file()):
        raise BuildError(f"{SOURCE_VARIABLE} names {tree}, which lacks CasADi's source headers.")
    pattern = r"set\(CASADI_(?:MAJOR|MINOR|PATCH)_VERSION (\d+)\)"
    found = ".".join(re.findall(pattern, project.read_text("utf-8", errors="replace")))
    if found != version.rstrip("+"):
        raise BuildError(
            f"{SOURCE_VARIABLE} names the headers of CasADi {found}, but {version} is installed."
        )
    return tree


def download_headers(version: str, scratch: Path) -> Path:
    """Unpack the headers of this version of CasADi into `scratch`, and return that."""
    failure = (
        f"pip could not fetch the source of CasADi {version}, whose headers the plugin needs. To"
        f" build offline, unpack that source and set {SOURCE_VARIABLE} to its folder."
    )
    request = ["download", "--no-deps", "--no-binary", "casadi", f"casadi=={version}"]
    command = [*_find_pip(scratch, failure), *request, "--no-input", "--dest", str(scratch)]
    _run(command, failure, _DOWNLOAD_SECONDS, _pip_environment())
    with tarfile.open(next(scratch.glob("*.tar.gz"))) as archive:
        for member in archive:
            parts = PurePosixPath(member.name).parts[1:]
            is_header = parts[:2] == ("casadi", "core") and member.name.endswith((".hpp", ".h"))
            if is_header and ".." not in parts and (content := archive.extractfile(member)):
                header = scratch.joinpath(*parts)
                header.parent.mkdir(parents=True, exist_ok=True)
                header.write_bytes(content.read())
    return scratch


def _find_pip(scratch: Path, failure: str) -> list[str]:
    """The command of a pip. An environment made by uv has none, and is left without one."""
    if importlib.util.find_spec("pip"):
        return [sys.executable, "-m", "pip"]
    for pip in filter(None, map(shutil.which, ("pip3", "pip"))):
        with suppress(BuildError):
            _run([pip, "--version"], failure)
            return [pip]
    folder = scratch / "pip"
    try:
        _run([sys.executable, "-m", "venv", str(folder)], f"{failure}\nThere is no pip.")
    except BuildError:  # Debian's Python comes without the copy of pip that this installs
        if uv := shutil.which(os.environ.get("UV", "uv")):
            return [uv, "tool", "run", "--python", sys.executable, "pip"]
        raise
    return [str(folder / ("Scripts" if sys.platform == "win32" else "bin") / "python"), "-m", "pip"]


def _pip_environment() -> dict[str, str]:
    """Those who use uv name their package index to it alone."""
    index = os.environ.get("UV_DEFAULT_INDEX") or os.environ.get("UV_INDEX_URL")
    return ({"PIP_INDEX_URL": index} if index else {}) | dict(os.environ)


def _run(
    command: list[str],
    failure: str,
    seconds: float | None = None,
    environment: dict[str, str] | None = None,
) -> None:
    try:
        run = subprocess.run(
            command,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=seconds,
            env=environment,
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        raise BuildError(f"{failure}\n{error}") from None
    if run.returncode:
        raise BuildError("\n".join([failure, *run.stderr.splitlines()[-15:]]))


def _build_for_wheel(folder: Path) -> None:
    """A failure is recorded for the CasADi user to read later; it must not fail the install."""
    if not importlib.util.find_spec("casadi"):
        return
    if not (folder / installed_casadi().plugin_name()).exists():
        try:
            build(folder)
        except BuildError as error:
            (folder / FAILURE_NAME).write_text(str(error), encoding="utf-8")


if __name__ == "__main__":
    _build_for_wheel(Path(sys.argv[1]))

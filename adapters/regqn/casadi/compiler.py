"""Compiles the plugin for the CasADi that this interpreter imports.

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

SOURCE_VARIABLE = "REGQN_CASADI_SOURCE"
SUFFIX = ".dylib" if sys.platform == "darwin" else ".so"
LOADER_NAME = f"libcasadi_nlpsol_regqn{SUFFIX}"  # the file that CasADi looks for
PLUGIN_PREFIX = "libregqn_for_casadi-"
FAILURE_NAME = "regqn_build_failure.txt"

_SOURCES = Path(__file__).with_name("native")
_DOWNLOAD_SECONDS = 600


class BuildError(Exception):
    """The plugin cannot be built. The message says what is missing."""


def plugin_name() -> str:
    """The file name of the one build that is safe to load beside this CasADi.

    CasADi checks no version itself, and a plugin built for another patch release crashes it.
    """
    import casadi

    digest = hashlib.sha256()
    for part in (casadi.CasadiMeta.git_revision(), platform.machine(), *_casadi_flags()):
        digest.update(part.encode())
    for source in sorted(_SOURCES.glob("*.?pp")):
        digest.update(source.read_bytes())
    return f"{PLUGIN_PREFIX}{casadi.CasadiMeta.version()}-{digest.hexdigest()[:12]}{SUFFIX}"


def find_compiler() -> list[str]:
    """The command of a C++ compiler."""
    if os.name != "posix":
        raise BuildError("The plugin cannot be built on Windows. It works under WSL.")
    if chosen := shlex.split(os.environ.get("CXX", "")):
        if not shutil.which(chosen[0]):
            raise BuildError(f"The C++ compiler that CXX names, {chosen[0]}, was not found.")
        return chosen
    for name in ("c++", "g++", "clang++"):
        if shutil.which(name):
            return [name]
    raise BuildError("No C++ compiler was found. Install g++ or clang++, or name one in CXX.")


def build(folder: Path) -> Path:
    """Put the loader and the plugin in `folder`, and return the plugin's path."""
    import casadi

    # The loader comes first: it needs no headers, and it can tell the user that they are missing.
    _compile("loader.cpp", folder / LOADER_NAME, [])
    package, plugin = Path(casadi.__file__).parent, folder / plugin_name()
    with tempfile.TemporaryDirectory() as scratch:
        tree = _source_tree(casadi.CasadiMeta.version(), Path(scratch))
        # No run path is needed, as the process has loaded this same libcasadi already.
        paths = [f"-I{tree}", f"-I{package / 'include'}", f"-L{package}", "-lcasadi"]
        _compile("plugin.cpp", plugin, [*_casadi_flags(), *paths])
    return plugin


def _casadi_flags() -> list[str]:
    """The definitions that fix the layout of CasADi's classes."""
    import casadi

    flags = [flag for flag in casadi.CasadiMeta.compiler_flags().split() if flag.startswith("-D")]
    # The mangled name of has_nlpsol(const std::string&) tells which std::string CasADi uses.
    old_strings = hasattr(ctypes.CDLL(casadi._casadi.__file__), "_ZN6casadi10has_nlpsolERKSs")
    return [*flags, f"-D_GLIBCXX_USE_CXX11_ABI={int(not old_strings)}"]


def _compile(source: str, target: Path, flags: list[str]) -> None:
    command = [*find_compiler(), "-std=c++17", "-O1", "-shared", "-fPIC", "-pthread"]
    if sys.platform == "darwin":
        command += ["-undefined", "dynamic_lookup"]
    # Renamed into place, so that no process ever loads half a library.
    with tempfile.TemporaryDirectory(dir=target.parent) as scratch:
        output = Path(scratch, target.name)
        command += [str(_SOURCES / source), "-o", str(output), *flags]
        _run(command, f"The C++ compiler failed on {source}.")
        output.replace(target)


def _source_tree(version: str, scratch: Path) -> Path:
    """CasADi's source, for the internal headers that its wheel leaves out."""
    if not os.environ.get(SOURCE_VARIABLE):
        return _download_headers(version, scratch)
    tree = Path(os.environ[SOURCE_VARIABLE]).expanduser()
    project = tree / "CMakeLists.txt"
    if not (project.is_file() and (tree / "casadi/core/nlpsol_impl.hpp").is_file()):
        raise BuildError(f"{SOURCE_VARIABLE} names {tree}, which lacks CasADi's source headers.")
    pattern = r"set\(CASADI_(?:MAJOR|MINOR|PATCH)_VERSION (\d+)\)"
    found = ".".join(re.findall(pattern, project.read_text(errors="replace")))
    if found != version.rstrip("+"):
        raise BuildError(
            f"{SOURCE_VARIABLE} names the headers of CasADi {found}, but {version} is installed."
        )
    return tree


def _download_headers(version: str, scratch: Path) -> Path:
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
    for command in (["pip3"], ["pip"]):
        with suppress(BuildError):
            _run([*command, "--version"], failure)
            return command
    folder = scratch / "pip"
    try:
        _run([sys.executable, "-m", "venv", str(folder)], f"{failure}\nThere is no pip.")
    except BuildError:  # Debian's Python comes without the copy of pip that this installs
        if uv := shutil.which(os.environ.get("UV", "uv")):
            return [uv, "tool", "run", "--python", sys.executable, "pip"]
        raise
    return [str(folder / "bin" / "python"), "-m", "pip"]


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
    if importlib.util.find_spec("casadi") and not (folder / plugin_name()).exists():
        try:
            build(folder)
        except BuildError as error:
            (folder / FAILURE_NAME).write_text(str(error), encoding="utf-8")


if __name__ == "__main__":
    _build_for_wheel(Path(sys.argv[1]))

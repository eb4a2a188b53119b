#!/usr/bin/env python3
"""Builds the release wheels into dist/, each with a plugin for every supported CasADi.

It runs on Debian 12 for x86-64, and installs the compilers that are missing. A newer g++ may use
symbols that the Linux tag forbids, and then auditwheel refuses the wheel. Downloads and plugins
are kept in build/, so that a second run is quick.
"""

import argparse
import os
import re
import shutil
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).resolve().parents[1]
sys.path[:0] = [str(ROOT / "adapters"), str(ROOT / "backend")]

from regqn.casadi import compiler  # noqa: E402
from regqn_backend.kernels import compiler as kernel_compiler  # noqa: E402

BUILD, DIST = ROOT / "build" / "wheels", ROOT / "dist"
TOOLS = BUILD / "tools" / "bin"
_OLD_LINUX_SOURCE = ROOT / "scripts" / "old_linux.cpp"

# From 3.8 on, CasADi has two wheels for Linux, which differ in their std::string.
_OLD_LINUX, _NEW_LINUX = "manylinux2014_x86_64", "manylinux_2_28_x86_64"
CASADI_RELEASES = {
    "3.7.0": [_OLD_LINUX],
    "3.7.1": [_OLD_LINUX],
    "3.7.2": [_OLD_LINUX],
    "3.8.0": [_OLD_LINUX, _NEW_LINUX],
    "3.8.1": [_OLD_LINUX, _NEW_LINUX],
    "3.8.2": [_OLD_LINUX, _NEW_LINUX],
}


class Platform(NamedTuple):
    system: str  # as in sys.platform
    tag: str
    compiler: str
    debian_package: str

    def casadi_wheels(self) -> list[tuple[str, str]]:
        """The version and the platform tag of each."""
        return [
            (version, tag)
            for version, linux_tags in CASADI_RELEASES.items()
            for tag in (linux_tags if self.system == "linux" else [self.tag])
        ]


PLATFORMS = {
    "linux": Platform("linux", _NEW_LINUX, "g++", "g++"),
    "windows": Platform(
        "win32", "win_amd64", "x86_64-w64-mingw32-g++-posix", "g++-mingw-w64-x86-64-posix"
    ),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=PLATFORMS, help="build this wheel alone")
    only = parser.parse_args().only
    try:
        _install_tools()
        for platform in [PLATFORMS[only]] if only else PLATFORMS.values():
            print(f"Built {_pack(platform, _compile_libraries(platform))}", flush=True)
    except (compiler.BuildError, subprocess.CalledProcessError) as error:
        sys.exit(str(error))


def _run(*command: str | Path, **variables: str) -> None:
    subprocess.run(command, check=True, cwd=ROOT, env=os.environ | variables)


def _install_tools() -> None:
    if not (TOOLS / "auditwheel").exists():
        _run(sys.executable, "-m", "venv", TOOLS.parent)
        _run(TOOLS / "pip", "install", "--quiet", "hatchling>=1.27", "auditwheel>=6", "patchelf")


def _compile_libraries(platform: Platform) -> Path:
    """A folder with the kernels, the loader and the plugins, and nothing else."""
    if not shutil.which(platform.compiler):
        _run(ROOT / "scripts" / "install_debian_packages", platform.debian_package)
    folder = BUILD / platform.tag
    folder.mkdir(exist_ok=True)
    command = [platform.compiler, "-s"]
    if platform.system == "linux":
        command += [str(_OLD_LINUX_SOURCE), "-Wl,--wrap=exp,--wrap=log,--wrap=pow,--wrap=hypot"]
    targets = [
        read_target(_unpack_casadi(version, tag), platform.system)
        for version, tag in platform.casadi_wheels()
    ]
    # A plugin's name covers its sources, but not the way in which they were compiled.
    names = {target.plugin_name() for target in targets}
    recipes = Path(__file__), Path(compiler.__file__), _OLD_LINUX_SOURCE
    changed = max(recipe.stat().st_mtime for recipe in recipes)
    for library in folder.iterdir():
        if library.name not in names or library.stat().st_mtime < changed:
            if library.is_dir():  # left by a compiler that was killed
                shutil.rmtree(library)
            else:
                library.unlink()
    kernel_compiler.build(command, str(folder), platform.system)
    # The loader must make do with the oldest C++ runtime.
    compiler.build_loader(command, targets[0], folder)
    for target in targets:
        if not (folder / target.plugin_name()).exists():
            print(f"Compiling {target.plugin_name()}", flush=True)
            compiler.build_plugin(command, target, _headers(target.version), folder)
    return folder


def read_target(package: Path, system: str) -> compiler.Target:
    """What `installed_casadi` would say of this package, which need not run on this system."""
    header = (package / "include" / "casadi" / "config.h").read_text(encoding="utf-8")
    settings = dict(re.findall(r'#define CASADI_(\w+) "(.*?)"', header))
    library = package / ("libcasadi.dll" if system == "win32" else "libcasadi.so")
    return compiler.Target(
        package,
        settings["VERSION_STRING"],
        settings["GIT_REVISION"],
        settings["COMPILER_FLAGS"],
        compiler.OLD_STRINGS_SYMBOL.encode() in library.read_bytes(),
        system,
        "x86_64",
    )


def _unpack_casadi(version: str, tag: str) -> Path:
    """The part of CasADi's wheel that a compiler needs. Every Python's wheel has the same."""
    package = BUILD / f"casadi-{version}-{tag}"
    needed = r"casadi/(include/casadi/.*|libcasadi\.(so|dll)|lib(stdc|gcc_s|winpthread).*\.dll)"
    if not package.exists():
        print(f"Fetching CasADi {version} for {tag}", flush=True)
        with tempfile.TemporaryDirectory(dir=BUILD) as scratch:
            request = ["--only-binary=:all:", f"--platform={tag}", "--python-version=3.11"]
            request += ["--quiet", "--no-deps", f"--dest={scratch}", f"casadi=={version}"]
            _run(TOOLS / "pip", "download", *request)
            with zipfile.ZipFile(next(Path(scratch).glob("*.whl"))) as wheel:
                names = [name for name in wheel.namelist() if re.fullmatch(needed, name)]
                wheel.extractall(scratch, names)
            Path(scratch, "casadi").rename(package)
    return package


def _headers(version: str) -> Path:
    tree = BUILD / f"casadi-{version}-headers"
    if not tree.exists():
        with tempfile.TemporaryDirectory(dir=BUILD) as scratch:
            Path(scratch, "tree").mkdir()
            compiler.download_headers(version, Path(scratch, "tree")).rename(tree)
    return tree


def _pack(platform: Platform, libraries: Path) -> Path:
    DIST.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory(dir=BUILD) as scratch:
        command = ["build", "--target=wheel", f"--directory={scratch}"]
        _run(TOOLS / "hatchling", *command, REGQN_RELEASE_LIBRARIES=str(libraries))
        wheel = next(Path(scratch).glob("*.whl"))
        if platform.system == "linux":
            _audit(wheel, platform.tag)
        return wheel.replace(DIST / wheel.name)


def _audit(wheel: Path, tag: str) -> None:
    """Fails unless the wheel earns its tag as it is."""
    # Only `repair` can be told that libcasadi comes with another wheel.
    folder = wheel.parent / "audited"
    request = [f"--plat={tag}", "--only-plat", "--exclude=libcasadi.so*", f"--wheel-dir={folder}"]
    _run(TOOLS / "auditwheel", "repair", *request, wheel, PATH=f"{TOOLS}:{os.environ['PATH']}")
    with zipfile.ZipFile(next(folder.iterdir())) as audited:
        if grafted := [name for name in audited.namelist() if ".libs/" in name]:
            raise compiler.BuildError(f"The plugins need libraries that {tag} lacks: {grafted}")


if __name__ == "__main__":
    main()

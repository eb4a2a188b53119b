"""Compiles the kernels into one library, which links to neither Python nor NumPy.

The wheel's build hook runs this file by its path, so it imports only the standard library.
"""

import os
import sys
import zlib
from collections.abc import Sequence

FOLDER_NAME = "regqn_libraries"  # in site-packages, where an editable install has it too

_SOURCES = os.path.join(os.path.dirname(__file__), "native")
_SUFFIXES = {"darwin": ".dylib", "win32": ".dll"}
# Without contraction, every processor rounds alike.
_FLAGS = "-std=c++17 -O3 -ffp-contract=off -fno-math-errno -Wall -Wextra -fvisibility=hidden"


def _sources(*suffixes: str) -> list[str]:
    names = sorted(name for name in os.listdir(_SOURCES) if name.endswith(suffixes))
    return [os.path.join(_SOURCES, name) for name in names]


def library_name(system: str = sys.platform) -> str:
    """It covers the sources, so that a library built from older ones is never loaded."""
    checksum = 0
    for path in _sources(".cpp", ".hpp"):
        with open(path, "rb") as source:
            checksum = zlib.crc32(source.read(), checksum)
    return f"kernels-{checksum:08x}{_SUFFIXES.get(system, '.so')}"


def build(compiler: Sequence[str], folder: str, system: str = sys.platform) -> str:
    """Returns the library's path. `compiler` is a command, with any flags of the caller's."""
    import subprocess

    library = os.path.join(folder, library_name(system))
    linking = "-static" if system == "win32" else "-fPIC"
    command = [*compiler, *_FLAGS.split(), "-shared", linking, *_sources(".cpp"), "-o", library]
    subprocess.run(command, check=True)
    return library


if __name__ == "__main__":
    print(build(sys.argv[2:] or ["c++"], sys.argv[1]))

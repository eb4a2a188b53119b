"""The command `regqn build-plugin`."""

import argparse
import sys

from regqn.casadi import compiler
from regqn.casadi.plugin import cache_folder


def main(arguments: list[str]) -> int:
    """Build the plugin for the installed CasADi into the user's cache."""
    folder = cache_folder()
    argparse.ArgumentParser(
        prog="regqn build-plugin",
        description=f"Build the CasADi plugin for the installed CasADi, into {folder}.",
        epilog="pip fetches CasADi's headers, unless the environment variable"
        f" {compiler.SOURCE_VARIABLE} names CasADi's unpacked source. CXX names the C++ compiler,"
        " and XDG_CACHE_HOME moves the cache.",
    ).parse_args(arguments)
    print("Building the CasADi plugin...", flush=True)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        plugin = compiler.build(folder)
    except (compiler.BuildError, OSError) as error:
        print(f"regqn build-plugin: {error}", file=sys.stderr)
        return 1
    print(f"Built {plugin}")
    return 0

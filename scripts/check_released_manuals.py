#!/usr/bin/env python3
"""Runs the Python blocks of every released manual against the installed regqn.

Run it in a clone with its history, after `pip install -e ".[test]"`. The blocks of one page are
one program, as they are for a reader. It exits with status 1 if any fails.
"""

import re
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
RELEASES = ("741169f", "d5de4cb", "45f8b3d")
BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)


def git(*arguments: str) -> str:
    return subprocess.check_output(["git", *arguments], cwd=ROOT, encoding="utf-8")


def programs(release: str) -> Iterator[tuple[str, list[str]]]:
    """Each page that has code, with its blocks."""
    for path in git("ls-tree", "-r", "--name-only", release, "README.md", "docs").splitlines():
        if path.endswith(".md") and (blocks := BLOCK.findall(git("show", f"{release}:{path}"))):
            yield path, blocks


def failure(blocks: list[str]) -> str:
    """What went wrong, or nothing."""
    with tempfile.TemporaryDirectory() as folder:
        script = Path(folder, "page.py")
        script.write_text("\n".join(blocks), encoding="utf-8")
        run = subprocess.run(
            [sys.executable, script], cwd=folder, capture_output=True, text=True, timeout=300
        )
    return f"exit status {run.returncode}\n{run.stderr}" if run.returncode else ""


def main() -> int:
    failures: dict[tuple[str, ...], str] = {}  # a page that a release left unchanged runs once
    for release in RELEASES:
        for path, blocks in programs(release):
            if (key := tuple(blocks)) not in failures:
                failures[key] = failure(blocks)
            print(f"{release} {path}, blocks: {len(blocks)}, {failures[key] or 'ok'}", flush=True)
    return int(any(failures.values()))


if __name__ == "__main__":
    sys.exit(main())

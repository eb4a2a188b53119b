"""The choice between the compiled kernels and their twins."""

import os
import subprocess
import sys


def count_compiled(choice):
    script = "from regqn_backend.kernels.library import COMPILED; print(len(COMPILED))"
    variables = os.environ | {"REGQN_KERNELS": choice}
    return subprocess.run(
        [sys.executable, "-c", script], env=variables, capture_output=True, text=True
    )


def test_the_twins_can_be_asked_for():
    assert count_compiled("numpy").stdout.strip() == "0"


def test_a_folder_without_the_library_is_an_error(tmp_path):
    assert "cannot be loaded. Set REGQN_KERNELS" in count_compiled(str(tmp_path)).stderr

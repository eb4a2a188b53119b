"""What the user is told when the plugin is not built, or cannot be."""

import shutil
import subprocess
import sys

import casadi as ca
import pytest

from regqn.casadi import build, compiler, plugin

ASK_FOR_THE_SOLVER = """
import casadi as ca
x = ca.SX.sym("x")
print("has", ca.has_nlpsol("regqn"), ca.has_nlpsol("ipopt"))
try:
    ca.nlpsol("solver", "regqn", {"x": x, "f": x**2})
except RuntimeError as error:
    print(error)
"""


def run_python(script):
    run = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, timeout=120
    )
    assert (run.returncode, run.stderr) == (0, "")
    return run.stdout


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    return plugin.cache_folder()


def test_another_casadi_version_asks_for_a_build():
    pretend = "import casadi; casadi.__version__ = '3.9.9'\n"
    pretend += "casadi.CasadiMeta.version = lambda: '3.9.9'\n"
    output = run_python(pretend + ASK_FOR_THE_SOLVER)
    assert "has False True" in output
    assert "3.9.9. Run `regqn build-plugin`" in output


def test_a_damaged_build_is_reported(cache):
    cache.mkdir()
    (cache / compiler.plugin_name()).write_text("not a library")
    assert "Run `regqn build-plugin`" in run_python(ASK_FOR_THE_SOLVER)


def test_with_nothing_compiled_the_missing_compiler_is_named(monkeypatch):
    for name in ("nlpsol", "Opti_solver"):  # so that they are restored
        monkeypatch.setattr(ca._casadi, name, getattr(ca._casadi, name))
    monkeypatch.setattr(compiler, "LOADER_NAME", "absent")
    monkeypatch.setenv("PATH", "")
    monkeypatch.delenv("CXX", raising=False)
    plugin.register()
    nlp = {"x": ca.SX.sym("x")}
    for request in (lambda: ca.nlpsol("s", "regqn", nlp), lambda: ca.Opti().solver("regqn")):
        with pytest.raises(RuntimeError, match=r"build-plugin.*No C\+\+ compiler"):
            request()
    assert ca.nlpsol("s", "ipopt", nlp).name() == "s"


def test_build_without_a_compiler(cache, monkeypatch, capsys):
    monkeypatch.setenv("CXX", "no-such-compiler")
    assert build.main([]) == 1
    assert "no-such-compiler, was not found" in capsys.readouterr().err


@pytest.mark.skipif(not shutil.which("c++"), reason="needs a C++ compiler")
def test_build_refuses_missing_or_mismatched_headers(cache, tmp_path, monkeypatch, capsys):
    monkeypatch.setenv(compiler.SOURCE_VARIABLE, str(tmp_path))
    assert build.main([]) == 1
    assert "lacks CasADi's source headers" in capsys.readouterr().err

    (tmp_path / "casadi/core").mkdir(parents=True)
    (tmp_path / "casadi/core/nlpsol_impl.hpp").touch()
    parts = {"MAJOR": 3, "MINOR": 6, "PATCH": 1}
    lines = [f"set(CASADI_{name}_VERSION {number})" for name, number in parts.items()]
    (tmp_path / "CMakeLists.txt").write_text("\n".join(lines))
    assert build.main([]) == 1
    assert "headers of CasADi 3.6.1" in capsys.readouterr().err
    assert [path.name for path in cache.iterdir()] == [compiler.LOADER_NAME]

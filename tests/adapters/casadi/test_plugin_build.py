"""What the user is told when the plugin is not built, or cannot be."""

import importlib.util
import runpy
import shutil
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import casadi as ca
import pytest
from packaging.tags import mac_platforms

from regqn.casadi import build, compiler, plugin

ROOT = Path(__file__).parents[3]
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
    (cache / compiler.installed_casadi().plugin_name()).write_text("not a library")
    assert "Run `regqn build-plugin`" in run_python(ASK_FOR_THE_SOLVER)


def test_with_nothing_compiled_the_missing_compiler_is_named(monkeypatch):
    for name in ("nlpsol", "Opti_solver"):  # so that they are restored
        monkeypatch.setattr(ca._casadi, name, getattr(ca._casadi, name))
    monkeypatch.setattr(compiler, "loader_name", lambda: "absent")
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
    assert [path.name for path in cache.iterdir()] == [compiler.loader_name()]


@pytest.fixture
def hook(monkeypatch):
    """The wheel's build hook, whose base class is installed only while a wheel is built."""
    interface = SimpleNamespace(BuildHookInterface=object)
    monkeypatch.setitem(sys.modules, "hatchling.builders.hooks.plugin.interface", interface)
    path = ROOT / "hatch_build.py"
    spec = importlib.util.spec_from_file_location("hatch_build", path)
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


@pytest.mark.parametrize(
    ("system", "machine"),
    [
        ("macosx-14.5-arm64", "arm64"),
        ("macosx-14-x86_64", "x86_64"),
        ("macosx-10.9-universal2", "arm64"),
        ("macosx-10.13-universal2", "x86_64"),
    ],
)
def test_the_tag_for_macos_is_one_that_pip_accepts(hook, system, machine):
    tag = hook.platform_tag(system, machine)
    assert tag in set(mac_platforms((14, 5), machine)) and tag.endswith(machine)


def test_a_release_wheel_takes_the_libraries_that_it_is_given(hook, tmp_path, monkeypatch):
    library = tmp_path / "win_amd64" / "plugin.dll"
    library.parent.mkdir()
    library.touch()
    (kernels := library.with_name("kernels-0.dll")).touch()
    monkeypatch.setenv("REGQN_RELEASE_LIBRARIES", str(library.parent))
    wheel, data = hook.PluginBuildHook(), {"force_include": {}, "force_include_editable": {}}
    wheel.initialize("standard", data)
    wheel.finalize("standard", data, "")
    assert data["tag"] == "py3-none-win_amd64"
    assert data["force_include"] == {
        str(library): "casadi/plugin.dll",
        str(kernels): "regqn_libraries/kernels-0.dll",
    }
    assert library.exists()


@pytest.mark.skipif(sys.platform == "darwin", reason="macOS has no release wheel")
def test_a_release_reads_from_casadis_files_what_casadi_says_when_it_runs(monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    script = runpy.run_path(str(ROOT / "scripts" / "build_wheels.py"))
    running = compiler.installed_casadi()
    read = script["read_target"](running.package, sys.platform)
    assert read._replace(machine=running.machine) == running


def program(folder, name):
    """A program that succeeds, whatever its arguments."""
    folder.mkdir(exist_ok=True)
    path = folder / (f"{name}.bat" if sys.platform == "win32" else name)
    path.write_text("@exit /b 0\n" if sys.platform == "win32" else "#!/bin/sh\n")
    path.chmod(0o755)
    return path


def test_cxx_may_be_a_path_with_a_space_or_a_command_with_flags(tmp_path, monkeypatch):
    path = program(tmp_path / "my tools", "g++")
    monkeypatch.setenv("CXX", str(path))
    assert compiler.find_compiler() == [str(path)]
    monkeypatch.setenv("CXX", f'"{path}" -O2')
    assert compiler.find_compiler() == [str(path), "-O2"]
    monkeypatch.setenv("CXX", f'"{path}')
    with pytest.raises(compiler.BuildError, match="CXX is not a command"):
        compiler.find_compiler()


def test_an_environment_without_pip_borrows_one(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pip", None)
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.delenv("UV", raising=False)
    monkeypatch.setattr(sys, "executable", str(tmp_path / "absent"))
    with pytest.raises(compiler.BuildError, match="no pip"):
        compiler._find_pip(tmp_path, "")
    for name in ("uv", "pip"):
        program(tmp_path, name)
        assert Path(compiler._find_pip(tmp_path, "")[0]).stem == name

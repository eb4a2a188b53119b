"""The `regqn` command: an AMPL-style solver, and the way to rebuild the CasADi plugin."""

import errno
import io
import os
import sys
import textwrap
import warnings
from collections.abc import Sequence
from functools import partial
from pathlib import Path

from regqn.ampl.keywords import DEFAULT_OPTIONS, parse_text, parse_words
from regqn.ampl.reader import read_nl
from regqn.ampl.solution import solution_text
from regqn.expressions.data import Answer
from regqn.version import __version__
from regqn_backend.errors import InputError
from regqn_backend.methods import METHODS
from regqn_backend.methods.settings import describe_default, resolve_options
from regqn_backend.options.declarations import DECLARATIONS
from regqn_backend.problem import Names
from regqn_backend.result import Conflict
from regqn_backend.solve import solve

_USAGE = """\
usage: regqn MODEL[.nl] [name=value ...]   solve an .nl file and write MODEL.sol
       regqn STUB -AMPL [name=value ...]   the same, as AMPL and Pyomo call it
       regqn build-plugin                  build the plugin for the installed CasADi
       regqn -=                            list the options
       regqn -v                            print the version

Options are also read from the environment variable regqn_options. Two more words are
known: objno=N picks an objective, counted from 1, or none with 0, and version prints the version.
"""

# AMPL's ways to ask for a .sol file, which is always written, and for no echo of the options.
_NEEDLESS_FLAGS, _NEEDLESS_OPTION = {"-s", "-e"}, "wantsol"
_VERSION_WORD = "version"
_OUT_OF_MEMORY = (
    "regqn: out of memory. Free some, or make the model or the option `memory` smaller."
)
_VALUES_SHOWN = 20
_INTERRUPTED, _BROKEN_PIPE = 130, 141  # as a shell reports SIGINT and SIGPIPE


def main(arguments: Sequence[str] | None = None) -> int:
    """0 if a .sol file was written, whatever it says; 1 for bad input; 2 for bad usage."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # names may be in any script
    try:
        status = _dispatch(list(sys.argv[1:] if arguments is None else arguments))
        sys.stdout.flush()
    except InputError as error:
        # A failing status and no .sol file: only then does Pyomo show the message.
        print(f"regqn: {error}", file=sys.stderr)
        return 1
    except (MemoryError, RuntimeError) as error:
        if isinstance(error, RuntimeError) and "bad_alloc" not in str(error):  # as CasADi says it
            raise
        error.__traceback__ = error.__context__ = None  # their frames hold the memory
        print(_OUT_OF_MEMORY, file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("regqn: interrupted", file=sys.stderr)
        return _INTERRUPTED
    except OSError as error:
        if not _is_broken_pipe(error):
            raise
        # The reader has left, as `head` does. Python would complain again on its way out.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _BROKEN_PIPE
    return status


def _is_broken_pipe(error: OSError) -> bool:
    is_windows_form = sys.platform == "win32" and error.errno == errno.EINVAL and not error.filename
    return is_windows_form or isinstance(error, BrokenPipeError)


def _dispatch(words: list[str]) -> int:
    if words[:1] == ["build-plugin"]:
        from regqn.casadi import build

        return build.main(words[1:])
    flags = {word for word in words if word.startswith("-") and not _is_number(word)}
    operands = [word for word in words if word not in flags]
    if flags & {"-h", "--help", "-?"}:
        print(f"{_USAGE}\noptions:\n{_option_list()}")
    elif "-=" in flags:
        print(_option_list())
    elif flags & {"-v", "--version"} or (
        operands == [_VERSION_WORD] and not Path("version.nl").exists()
    ):
        print(f"regqn {__version__}")
    elif (unknown := flags - {"-AMPL", *_NEEDLESS_FLAGS}) or not operands:
        cause = f"unknown flag {min(unknown)}" if unknown else "no model given"
        print(f"regqn: {cause}\n{_USAGE}", end="", file=sys.stderr)
        return 2
    else:
        stub, *options = operands
        path = Path(stub if stub.lower().endswith(".nl") else f"{stub}.nl")
        _solve(path, options, show_values="-AMPL" not in flags)
    return 0


def _is_number(word: str) -> bool:
    return word.lstrip("-.")[:1].isdigit()


def _solve(path: Path, words: list[str], show_values: bool) -> None:
    inherited = os.environ.get("regqn_options", "")  # noqa: SIM112
    given = DEFAULT_OPTIONS | parse_text(inherited, [_VERSION_WORD])
    given |= parse_words(words, [_VERSION_WORD])
    given.pop(_NEEDLESS_OPTION, None)
    if given.pop(_VERSION_WORD, None) is not None:
        print(f"regqn {__version__}")
    objective = _objective_number(given.pop("objno", None))
    options = resolve_options(given)
    with warnings.catch_warnings(record=True) as doubts:
        warnings.simplefilter("always")
        file = read_nl(path, objective)
    for doubt in doubts:
        print(f"regqn: warning: {doubt.message}", file=sys.stderr)

    result = file.model.solve(
        file.model.problem(file.data), file.data, partial(solve, options=options)
    )
    sizes, target = (file.header.variables, file.header.constraints), path.with_suffix(".sol")
    answer = file.model.answer(result.solution).of_first(*sizes)
    text = solution_text(result, answer, file.header, objective)
    try:
        target.write_text(text, encoding="utf-8", newline="\n")
    except OSError as error:
        raise InputError(f"Cannot write {target}: {error.strerror}.") from None
    if result.conflicts and options.print_level:
        print(f"\n{_conflict_table(result.conflicts)}")
    if show_values and options.print_level:
        print(f"\n{_value_table(answer, file.names)}Wrote {target}")


def _objective_number(text: str | None) -> int | None:
    if text is not None and not (text.isdecimal() and len(text) < 10):
        raise InputError(f"Option 'objno' must be an objective's number, or 0, not {text!r}.")
    return None if text is None else int(text)


def _value_table(answer: Answer, names: Names) -> str:
    shown = [(names.variable(index), value) for index, value in enumerate(answer.x[:_VALUES_SHOWN])]
    width = max((len(name) for name, _ in shown), default=0)
    table = "".join(f"{name:<{width}}  {value: .10g}\n" for name, value in shown)
    hidden = len(answer.x) - len(shown)
    return table + (f"... and {hidden} more\n" if hidden else "")


def _conflict_table(conflicts: Sequence[Conflict]) -> str:
    width = max(len("name"), *(len(each.name) for each in conflicts))
    lines = [
        "These bounds cannot hold together:",
        f"{'kind':<10}  {'name':<{width}}  side   {'bound':>13}  {'relaxation':>13}",
    ]
    lines += [
        f"{each.kind:<10}  {each.name:<{width}}  {each.side}"
        f"  {each.bound:13.6g}  {each.relaxation:13.6g}"
        for each in conflicts
    ]
    return "\n".join(lines)


def _option_list() -> str:
    width = max(map(len, DECLARATIONS)) + 2
    entries = []
    for name, declaration in DECLARATIONS.items():
        default = DEFAULT_OPTIONS.get(name, describe_default(name))
        values = ", ".join(METHODS) if name == "method" else declaration.range or "yes, no"
        text = f"{name:<{width}}{declaration.help} Values: {values}. Default: {default}."
        indent = " " * width
        entries.append(textwrap.fill(text, 100, subsequent_indent=indent, break_on_hyphens=False))
    return "\n".join(entries)

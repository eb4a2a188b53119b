""".nl files, written by hand and by Pyomo."""

import struct
from pathlib import Path

import pyomo.environ  # noqa: F401  (registers the reader)
from pyomo.opt import ReaderFactory

# Maximize -(e - 4)² - (y + 2)² with e = x + 1, subject to 0 <= x + y <= 10 and x² <= 1.
# The answer is x = 1 and y = -1, with the duals -2 and 3.
SAMPLE = """\
g3 1 1 0	# problem sample
 2 2 1 1 0	# vars, constraints, objectives, ranges, eqns
 1 1 0 0 0 0	# nonlinear constraints, objectives
 0 0	# network constraints
 1 2 1	# nonlinear vars in constraints, objectives, both
 0 0 0 1	# linear network variables; functions; arith, flags
 0 0 0 0 0	# discrete variables
 3 2	# nonzeros in Jacobian, gradients
 0 0	# longest names
 0 0 0 0 1	# common expressions
S4 1 scaling_factor
0 2.5
V2 1 3
0 1
n1
C0
n0
C1
o5
v0
n2
O0 1
o1
o16
o5
o0
v2
n-4
n2
o5
o54
2
v1
s2
l2
d1
0 -1.5
x2
0 0.5
1 0.25
r
0 0 10
1 1
b
2 0
3
k1
2
J0 2
0 1
1 1
J1 1
0 0
G0 2
0 0
1 0
"""


def one_variable(expression, start):
    """A file that minimizes an expression of v0, given with spaces for line ends."""
    header = ["g3 1 1 0", "1 0 1 0 0", "0 1", "0 0", "0 1 0", "0 0 0 1", "0 0 0 0 0", "0 0", "0 0"]
    body = ["0 0 0 0 0", "O0 0", *expression.split(), "x1", f"0 {start}", "b", "3", ""]
    return "\n".join(header + body)


def as_binary(text, order="<"):
    """The same file in binary form, with the byte order given as `struct` does."""
    lines = [line.partition("#")[0].strip() for line in text.splitlines()]
    sixth = lines[5].split()
    sixth[2] = {"=": "0", "<": "1", ">": "2"}[order]
    header = ["b" + lines[0][1:], *lines[1:5], " ".join(sixth), *lines[6:10], ""]
    parts, segment, is_whole = ["\n".join(header).encode()], "", False
    for line in lines[10:]:
        has_letter = line[0].isalpha() or segment in ("r", "b")
        letter, words = (line[0], line[1:].split()) if has_letter else ("", line.split())
        name = b""
        if letter.isalpha():
            segment, is_whole = letter, letter == "S" and int(words[0]) < 4
        if letter == "S":
            name, words[2] = words[2].encode(), len(words[2])
        if letter.isalpha():
            layout = {"n": "d", "s": "h"}.get(letter, "i" * len(words))
        else:
            kind = "i" if letter == "5" else "d"
            layout = kind * len(words) if letter else ("ii" if is_whole else "id")[: len(words)]
        numbers = [(float if k == "d" else int)(w) for k, w in zip(layout, words, strict=True)]
        parts += [letter.encode(), struct.pack(order + layout, *numbers), name]
    return b"".join(parts)


def write_nl(model, folder, labels=False):
    """The file's path, and the model's variables and constraints in its order."""
    path = Path(folder) / "model.nl"
    _, key = model.write(str(path), io_options={"symbolic_solver_labels": labels})
    symbols = model.solutions.symbol_map[key].bySymbol
    variables, constraints = (
        [symbols[f"{letter}{index}"] for index in range(sum(each[0] == letter for each in symbols))]
        for letter in "vc"
    )
    return path, variables, constraints


def read_sol(path):
    """As Pyomo reads it."""
    return ReaderFactory("sol")(str(path), suffixes=["dual", "rc"])

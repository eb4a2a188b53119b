"""Binary .nl files: the same models and the same errors as in text."""

import math
import random
import re
import struct
import warnings

import numpy as np
import pytest

from regqn.ampl.reader import read_nl
from regqn_backend.errors import InputError
from support.nl_files import SAMPLE, as_binary, write_nl
from support.pyomo_models import random_model

pytestmark = pytest.mark.parametrize("order", "<>=")


@pytest.fixture
def read(tmp_path):
    def numbers_of(content):
        path = tmp_path / "binary.nl"
        path.write_bytes(content)
        file = read_nl(path)
        problem = file.model.problem(file.data)
        start, rows = problem.start, problem.constraints
        numbers = [start, problem.lower, problem.upper, problem.negated]
        numbers += problem.objective.value_and_gradient(start)
        if rows is not None:
            numbers += [rows.lower, rows.upper, rows.values(start), rows.multipliers]
        return [*numbers, problem.scaling and problem.scaling.variables]

    return numbers_of


def test_every_segment(read, order):
    text = SAMPLE.replace("V2", "S1 1 sstatus\n1 3\nV2").replace("s2\nl2", "s-300\nl70000")
    np.testing.assert_equal(read(as_binary(text, order)), read(text.encode()))


@pytest.mark.parametrize("seed", range(4))
def test_random_models(read, order, seed, tmp_path):
    text = write_nl(random_model(seed), tmp_path)[0].read_text()
    np.testing.assert_equal(read(as_binary(text, order)), read(text.encode()))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (" 2 2 1 1 0", " 2000000000000 2 1 1 0", "2000000000000 variables are announced"),
        (" 3 2\t", " 4 2\t", "1 of the 4 J entries"),
        ("scaling_factor", "sosno", "'v0' is in an SOS constraint"),
        ("C1", "C0", "C0 appears twice"),
        ("o16", "o64", "piecewise-linear"),
        ("v1", "v-1", "-1 is out of range for a variable"),
        ("n-4", "nnan", "expected a number"),
        ("o54\n2", "o54\n2000000000", "2000000000 operands"),
        ("0 0 10", "7 0 10", "a code from 0 to 4 and its bounds"),
        ("k1", "Z1", "the start of a segment, found 'Z'"),
    ],
)
def test_an_error_is_that_of_the_text(read, order, old, new, message):
    with pytest.raises(InputError, match=rf"binary.nl, (line|byte) \d+: .*{re.escape(message)}"):
        read(as_binary(SAMPLE.replace(old, new, 1), order))


def test_an_error_names_its_byte(read, order):
    content = as_binary(SAMPLE.replace("n-4", "nnan"), order)
    place = content.index(b"n" + struct.pack(f"{order}d", math.nan))
    with pytest.raises(InputError, match=f"byte {place}: "):
        read(content)


def test_an_unknown_arithmetic_is_refused(read, order):
    with pytest.raises(InputError, match=r"line 6: .*arithmetic 3"):
        read(re.sub(rb"\n0 0 \d 1\n", b"\n0 0 3 1\n", as_binary(SAMPLE, order), count=1))


def test_a_file_cut_after_any_byte_is_refused(read, order):
    content = as_binary(SAMPLE, order)
    for size in range(2, len(content)):
        with pytest.raises(InputError, match="truncated"):
            read(content[:size])


def mutated(generator, content):
    content = bytearray(content)
    for _ in range(generator.randint(1, 2)):
        place = generator.randrange(len(content))
        patch = generator.choice([b"", b"\xff" * 4, b"\1", b"\x7f", generator.randbytes(1)])
        content[place : place + generator.choice([0, 1, len(patch), len(patch)])] = patch
    return bytes(content)


def test_mutated_files_are_read_or_refused(read, order):
    generator, content, refused = random.Random(order), as_binary(SAMPLE, order), 0
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for _ in range(300):
            try:
                read(mutated(generator, content))
            except InputError:
                refused += 1
    assert 100 < refused < 300

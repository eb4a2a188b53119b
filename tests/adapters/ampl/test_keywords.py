"""Options as text and as a command's arguments."""

import pytest

from regqn.ampl.keywords import parse_text, parse_words
from regqn_backend.errors import InputError


@pytest.mark.parametrize(
    ("written", "path"),
    [
        *((path, path) for path in ("C:\\new\\a#1", "bob's", "rate=0.1/run.log", "a=b=")),
        *(('"a b"', "a b"), ("'a=b'", "a=b"), ("'tol=2'", "tol=2")),
    ],
)
@pytest.mark.parametrize("between", ["=", " ", " = "])
def test_a_path_is_kept_as_written(written, path, between):
    text, expected = f"output_file{between}{written} tol=1", {"output_file": path, "tol": "1"}
    assert parse_text(text) == parse_words([text]) == expected


def test_an_argument_may_hold_a_path_with_spaces():
    assert parse_words(["output_file=My Log", "tol", "1"]) == {"output_file": "My Log", "tol": "1"}


def test_quotes_may_surround_whole_options():
    assert parse_text("'tol=1' \"max_iter 2\"") == {"tol": "1", "max_iter": "2"}


def test_an_open_quote_is_an_error():
    with pytest.raises(InputError, match="No closing quotation"):
        parse_text('output_file="a b')


@pytest.mark.parametrize("path", ["tol=2/run.log", "My Runs/rate=0.1/run.log"])
def test_an_argument_may_hold_a_path_with_an_equals_sign(path):
    assert parse_words([f"output_file={path}", "tol=1"]) == {"output_file": path, "tol": "1"}


@pytest.mark.parametrize("text", ["output_file tol=1", "output_file= tol=1", "output_file==a"])
def test_a_forgotten_value_is_not_taken_from_the_next_option(text):
    with pytest.raises(InputError, match="'output_file' is not"):
        parse_text(text)

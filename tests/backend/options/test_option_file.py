"""Option files, as people and their editors write them."""

import os

import pytest

from regqn_backend.errors import InputError
from regqn_backend.options.option_file import MOST_BYTES, read_option_file

TEXT = '# réglages\ntol 1d-8  # tight\noutput_file "Müller 1.log"\n'


@pytest.fixture
def read(tmp_path):
    def read(content):
        (tmp_path / "ipopt.opt").write_bytes(content)
        return read_option_file(str(tmp_path / "ipopt.opt"))

    return read


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    ("mark", "encoding"),
    [
        *[(mark, name) for mark in ("", "\ufeff") for name in ("utf-8", "utf-16-le", "utf-16-be")],
        ("\ufeff", "utf-32-le"),
        ("\ufeff", "utf-32-be"),
    ],
)
def test_every_form_of_unicode(read, mark, encoding, ending):
    content = (mark + TEXT.replace("\n", ending)).encode(encoding)
    assert read(content) == {"tol": "1d-8", "output_file": "Müller 1.log"}


@pytest.mark.skipif(os.name != "posix", reason="only there is a path made of bytes")
def test_a_path_in_a_code_page_reaches_the_system_unchanged(read):
    options = read(TEXT.encode("cp1252"))
    assert (options["tol"], os.fsencode(options["output_file"])) == ("1d-8", b"M\xfcller 1.log")


@pytest.mark.parametrize(
    ("written", "value"),
    [("a#1", "a#1"), ("C:\\new", "C:\\new"), ("bob's", "bob's"), ("'a b'", "a b"), ('"#"', "#")],
)
def test_a_value_is_kept_as_written(read, written, value):
    assert read(f"output_file {written}\n\x1a".encode()) == {"output_file": value}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"tol 1\nmax_iter=3\nmu_init 1\n", "line 2: 'max_iter=3' has no value"),
        (b'\n\noutput_file "a b\n', "line 3: a quote is not closed"),
        (b"\xff\xfet", "Cannot read the options"),
    ],
)
def test_a_mistake_is_named(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_a_missing_value_is_found_at_the_end_of_a_long_file(read):
    with pytest.raises(InputError, match="line 50001: 'max_iter' has no value"):
        read(b"tol 1\n" * 50_000 + b"max_iter\ntol 1\n")


def test_a_file_is_read_up_to_the_limit_and_refused_beyond(read):
    content = b"tol 1".rjust(MOST_BYTES)
    assert read(content) == {"tol": "1"}
    with pytest.raises(InputError, match=r"options in .*: it is larger than 1 MiB"):
        read(content + b"0")

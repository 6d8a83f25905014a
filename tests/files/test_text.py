import os
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from gridmend.files import text
from gridmend.files.errors import InputError
from gridmend.files.text import decode, printable, read_lines, read_text

ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]


@given(
    st.lists(st.text("ab ,ü€", max_size=8).map(lambda tail: f"a long first word{tail}"), min_size=1, max_size=4),
    st.sampled_from(ENCODINGS),
    st.sampled_from(["\n", "\r\n", "\r", "\r\r\n"]),
)
def test_text_survives_any_encoding_and_line_end(lines, encoding, end):
    decoded = decode(end.join(lines).encode(encoding), "file")
    assert decoded == ("\n".join(lines), encoding == "cp1252" and not "".join(lines).isascii())


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_lines_stream_from_a_pipe(encoding):
    reading, writing = os.pipe()
    with os.fdopen(writing, "wb") as pipe:
        pipe.write("zone,süd\r\n\r\nlast\x1a".encode(encoding))
    with os.fdopen(reading, "rb"):
        assert list(read_lines(Path(f"/dev/fd/{reading}"))) == ["zone,süd\n", "\n", "last"]


def test_sizes_are_bounded(tmp_path, monkeypatch):
    monkeypatch.setattr(text, "MAX_LINE_CHARACTERS", 10)
    monkeypatch.setattr(text, "MAX_FILE_BYTES", 15)
    (tmp_path / "log").write_text("short\n" + "x" * 11)
    with pytest.raises(InputError, match="line 2: longer than 10"):
        list(read_lines(tmp_path / "log"))
    with pytest.raises(InputError, match="larger than"):
        read_text(tmp_path / "log")


def test_cut_utf16_is_refused():
    with pytest.raises(InputError, match="not valid UTF-16"):
        decode("abc".encode("utf-16")[:-1], "file")


def test_control_characters_are_spelled_out():
    assert printable("süd\x1b[2J\u202e\n") == "süd\\x1b[2J\\u202e\n"

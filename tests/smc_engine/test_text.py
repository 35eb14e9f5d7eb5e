import codecs

import pytest

from smc_engine.errors import InputError
from smc_engine.text import read_text

TEXT = "# café – 5°\nx = 1\n"


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_every_usual_encoding_and_line_ending_reads_the_same(tmp_path, encoding, ending):
    path = tmp_path / "file"
    path.write_bytes(TEXT.replace("\n", ending).encode(encoding))
    assert read_text(path) == TEXT


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (None, "no such file"),
        (b"ab\0\0cd", "binary"),
        (codecs.BOM_UTF16_LE + b"a\0b", "not valid utf-16"),
        (b"x" * 101, "over the limit"),
    ],
)
def test_what_is_not_text_is_refused_by_name(tmp_path, content, message):
    path = tmp_path / "odd.txt"
    if content:
        path.write_bytes(content)
    with pytest.raises(InputError, match=rf"odd\.txt: .*{message}"):
        read_text(path, max_bytes=100)

import codecs
import gzip

import pytest

from torchnids.text import decode

TEXT = "name;größe\r\nZürich;1,5 €\r\n"
WIDE = ["utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("encoding", ["utf-8", *WIDE])
@pytest.mark.parametrize("text", [TEXT, "0 1", "名前,年齢\n太郎,31\n花子,29\n", "город,число\nМосква,1\n"])
def test_unicode_needs_no_hint(text, encoding, mark):
    assert decode((mark + text).encode(encoding), "a.csv") == text


def test_a_code_page_is_assumed_aloud():
    with pytest.warns(UserWarning, match="a.csv .* Windows-1252.*'größe' on line 1.*--encoding"):
        assert decode(TEXT.encode("cp1252"), "a.csv") == TEXT


@pytest.mark.filterwarnings("error")
def test_a_named_encoding_is_used_unless_the_file_is_marked():
    assert decode("Łódź".encode("cp1250"), "a.csv", "cp1250") == "Łódź"
    assert decode(codecs.BOM_UTF8 + "Łódź".encode(), "a.csv", "cp1250") == "Łódź"


@pytest.mark.parametrize(
    ("data", "encoding", "message"),
    [
        (b"a\nb\x81", None, "a.csv, line 2: .*--encoding"),
        (b"a\n\n\xe9", "utf-8", "line 3: this is not utf-8"),
        ("ab".encode("utf-16")[:-1], None, "not utf-16"),
        ("Zürich\nGenève\nN".encode() + b"\xeemes", None, "line 3: this is not utf-8"),
        (b"a", "klingon", "'klingon' is not a text encoding"),
        (b"PK\x03\x04 some archive", None, "binary data"),
        (gzip.compress(b"0 1\n", mtime=0), None, "a.csv"),
    ],
)
def test_refusals(data, encoding, message):
    with pytest.raises(ValueError, match=message):
        decode(data, "a.csv", encoding)

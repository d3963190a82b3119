import pytest

from feedermarket_core.base.errors import InputError
from feedermarket_core.base.text import decode, decode_and_note, read_text


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_every_usual_encoding_gives_the_same_text(encoding, newline):
    text, note = decode_and_note(f"Café €{newline}b{newline}".encode(encoding), "a.csv")
    assert text == "Café €\nb\n"
    assert ("Windows-1252" in note) == (encoding == "cp1252")


def test_a_stray_byte_does_not_garble_the_rest_of_a_utf8_file():
    assert decode("Zoë,Zoë,".encode() + "Zoë".encode("cp1252"), "a.csv") == "Zoë,Zoë,Zoë"


def test_binary_data_is_refused():
    with pytest.raises(InputError, match=r"a\.csv: not a text file"):
        decode(b"\x89PNG\r\n\x1a\n\0\0\0\r", "a.csv")


def test_missing_and_oversized_files_are_named(tmp_path):
    path = tmp_path / "meters.csv"
    path.write_text("0123456789")
    with pytest.raises(InputError, match=r"no such file\. Did you mean 'meters\.csv'"):
        read_text(path.with_name("meter.csv"), 100)
    with pytest.raises(InputError, match="larger than the limit"):
        read_text(path, 9)


def test_a_stray_nul_is_refused_with_its_line():
    with pytest.raises(InputError, match=r"a\.csv line 2: has a NUL byte"):
        decode(b"from,to,r_ohm,x_ohm\ns,a,1\0,1\n", "a.csv")

import codecs

import pytest

from vscopf._util import files
from vscopf._util.errors import InputError

TEXT = "bus,name\n1,Süd €\n"


@pytest.fixture
def read(tmp_path):
    def read(data, **options):
        (tmp_path / "a.txt").write_bytes(data)
        return files.read_text(tmp_path / "a.txt", **options)

    return read


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
def test_unicode_encodings(read, mark, encoding):
    assert read((mark + TEXT).encode(encoding)) == TEXT


@pytest.mark.parametrize("ending", ["\r\n", "\r", "\r\r\n"])
def test_line_endings_and_end_of_file_mark(read, ending):
    assert read(TEXT.replace("\n", ending).encode() + b"\x1a") == TEXT


def test_code_page_is_assumed_with_a_warning(read):
    with pytest.warns(UserWarning, match=r"a.txt, line 2: .*Windows-1252.*Save the file as UTF-8"):
        assert read(TEXT.encode("cp1252")) == TEXT


def test_stray_bytes_leave_the_rest_as_utf8(read):
    with pytest.warns(UserWarning, match="line 3"):
        assert read(TEXT.encode() + b"2,\xe9\x81") == TEXT + "2,é\ufffd"


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "data",
    [
        b"PK\x03\x04\x14\0\0\0\x08\0",
        bytes(range(1, 256)),
        bytes(64),
        TEXT.encode("utf-16")[:-1],
        codecs.BOM_UTF8 + b"\xff",
    ],
)
def test_binary_and_damaged_files_are_refused(read, data):
    with pytest.raises(InputError, match="a.txt: .*binary"):
        read(data)


def test_size_limit_and_missing_files(read, tmp_path):
    assert read(b"") == ""
    with pytest.raises(InputError, match="over the limit of 0.001 MB"):
        read(b"x" * 1001, limit_mb=0.001)
    with pytest.raises(InputError, match="absent"):
        files.read_text(tmp_path / "absent")
    with pytest.raises(InputError, match="not a file"):
        files.read_text(tmp_path)

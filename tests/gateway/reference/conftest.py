import pytest

from gateway.reference.reader import read_reference


@pytest.fixture
def path(tmp_path):
    return tmp_path / "input.csv"


@pytest.fixture
def read(path):
    def read(content, kind="securities"):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return list(read_reference(kind, path))

    return read

import pytest

from feedhandler.store.loading import load_file
from feedhandler.store.writer import FeedStore


@pytest.fixture
def store(tmp_path):
    with FeedStore(tmp_path / "trades #1.db") as opened:
        yield opened


@pytest.fixture
def saved(tmp_path):
    def save(content, name="renamed"):
        (tmp_path / name).write_bytes(content)
        return tmp_path / name

    return save


@pytest.fixture
def load(store, saved):
    return lambda *given: load_file(store, saved(*given))

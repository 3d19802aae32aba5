"""Release 0.1.0 calls `flock` itself, so each must keep the other out."""

import fcntl
import os

import pytest

from feedhandler.support.locks import FOLDER, Lock


@pytest.mark.parametrize("is_folder", [False, True])
def test_a_lock_and_a_plain_flock_exclude_each_other(tmp_path, is_folder):
    (tmp_path / "lock").write_text("kept")
    path = tmp_path if is_folder else tmp_path / "lock"
    earlier = os.open(path, os.O_RDONLY)
    with Lock(path, FOLDER) if is_folder else Lock(path) as lock:
        fcntl.flock(earlier, fcntl.LOCK_EX)
        assert lock.is_held_elsewhere()
        fcntl.flock(earlier, fcntl.LOCK_UN)
        assert lock.take()
        with pytest.raises(BlockingIOError):
            fcntl.flock(earlier, fcntl.LOCK_EX | fcntl.LOCK_NB)
    fcntl.flock(earlier, fcntl.LOCK_EX | fcntl.LOCK_NB)
    os.close(earlier)
    assert (tmp_path / "lock").read_text() == "kept"

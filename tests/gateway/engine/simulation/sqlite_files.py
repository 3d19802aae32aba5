"""Passes SQLite's writes to Python, by a VFS that wraps the usual one: sqlite.org/vfs.html."""

import _sqlite3
import ctypes
import errno
import os
import sqlite3
from contextlib import contextmanager
from ctypes import CFUNCTYPE, POINTER, c_char_p, c_int, c_int64, c_void_p
from functools import cache
from pathlib import Path

_Open = CFUNCTYPE(c_int, c_void_p, c_void_p, c_void_p, c_int, c_void_p)
_Delete = CFUNCTYPE(c_int, c_void_p, c_char_p, c_int)
_Write = CFUNCTYPE(c_int, c_void_p, c_void_p, c_int, c_int64)
_Truncate = CFUNCTYPE(c_int, c_void_p, c_int64)
_Sync = CFUNCTYPE(c_int, c_void_p, c_int)


class _Vfs(ctypes.Structure):
    _fields_ = (
        ("sizes", c_int * 3),
        ("next", c_void_p),
        ("name", c_char_p),
        ("data", c_void_p),
        ("open", _Open),
        ("delete", _Delete),
        ("others", c_void_p * 14),
    )


class _Methods(ctypes.Structure):
    _fields_ = (
        ("version", c_int),
        ("close_and_read", c_void_p * 2),
        ("write", _Write),
        ("truncate", _Truncate),
        ("sync", _Sync),
        ("others", c_void_p * 13),
    )


def _status(action, *arguments):
    try:
        action(*arguments)
    except OSError as error:
        return sqlite3.SQLITE_FULL if error.errno == errno.ENOSPC else sqlite3.SQLITE_IOERR
    return sqlite3.SQLITE_OK


@cache  # SQLite may call it for as long as any connection lasts
class _Wrapper:
    def __init__(self):
        self.disk = None
        self.library = ctypes.CDLL(getattr(_sqlite3, "__file__", None))
        self.library.sqlite3_vfs_find.restype = POINTER(_Vfs)
        self._usual = self.library.sqlite3_vfs_find(None).contents
        self.vfs = _Vfs.from_buffer_copy(self._usual)
        self.vfs.name = b"simulated"
        self.vfs.open, self.vfs.delete = _Open(self._open), _Delete(self._delete)
        self._tables, self._names, self._new_logs = {}, {}, set()

    def _open(self, vfs, name, file, flags, flags_out):
        status = self._usual.open(vfs, name, file, flags, flags_out)
        if name and status == sqlite3.SQLITE_OK:
            self._names[file] = Path(os.fsdecode(ctypes.string_at(name))).name
            self._new_logs.discard(file)
            if self._names[file].endswith("-wal"):
                self._new_logs.add(file)
            table = c_void_p.from_address(file)
            if table.value not in self._tables:
                self._tables[table.value] = self._wrapped(_Methods.from_address(table.value))
            table.value = ctypes.addressof(self._tables[table.value])
        return status

    def _delete(self, _, path, sync_folder):
        status = _status(os.unlink, os.fsdecode(path))
        return status or (_status(self.disk.sync_names) if sync_folder else status)

    def _wrapped(self, usual):
        def write(file, data, size, offset):
            def put(length):
                assert usual.write(file, data, length, offset) == sqlite3.SQLITE_OK

            return _status(self.disk.write, self._names[file], size, put)

        def truncate(file, size):
            name = self._names[file]
            return _status(self.disk.truncate, name, size, lambda: usual.truncate(file, size))

        def sync(file, _):
            status = _status(self.disk.sync, self._names[file])
            if not status and file in self._new_logs:  # as the usual one does, ignoring a failure
                self._new_logs.remove(file)
                self.disk.keep_names()
            return status

        table = _Methods.from_buffer_copy(usual)
        table.write, table.truncate, table.sync = _Write(write), _Truncate(truncate), _Sync(sync)
        return table


@contextmanager
def written_through(disk):
    """Connections that are opened in the block must be closed in it."""
    wrapper = _Wrapper()
    wrapper.disk = disk
    wrapper.library.sqlite3_vfs_register(ctypes.byref(wrapper.vfs), 1)
    try:
        yield
    finally:
        wrapper.library.sqlite3_vfs_unregister(ctypes.byref(wrapper.vfs))

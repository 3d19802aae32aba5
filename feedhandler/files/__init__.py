"""Replay and comprehensive files as people keep them: to trades, or into a store."""

from feedhandler.files.reading import SavedFile, first_day, load_file, read_file
from feedhandler.files.text import FileError

__all__ = ["FileError", "SavedFile", "first_day", "load_file", "read_file"]

"""Reads replay and comprehensive files as trades, however they were saved.

It may use `recovery`, `support` and `protocol`. Loading a file belongs to `store`.
"""

from feedhandler.files.reading import first_day, read_file
from feedhandler.files.text import FileError

__all__ = ["FileError", "first_day", "read_file"]

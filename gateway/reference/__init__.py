"""The files from which a site learns its securities, dealers and firms.

It may use `core` and `base`, the feed handler's file readers, and `protocol`.
"""

from gateway.reference.layouts import Kind
from gateway.reference.reader import read_reference
from gateway.reference.trade_files import is_trade_file
from gateway.reference.writer import write_reference

__all__ = ["Kind", "is_trade_file", "read_reference", "write_reference"]

"""The files from which a site learns its securities, dealers and firms."""

from gateway.reference_files.layouts import Kind
from gateway.reference_files.reader import read_reference
from gateway.reference_files.trade_files import is_trade_file
from gateway.reference_files.writer import write_reference

__all__ = ["Kind", "is_trade_file", "read_reference", "write_reference"]

"""Codecs for the formats of RTRS: bytes to values and back, with no I/O and no clock.

The names in `__all__` are the public interface. Everything else may change.
"""

from protocol.business_days import BusinessCalendar
from protocol.cusip import cusip_check_digit, is_valid_cusip
from protocol.errors import ProtocolError

__all__ = ["BusinessCalendar", "ProtocolError", "cusip_check_digit", "is_valid_cusip"]

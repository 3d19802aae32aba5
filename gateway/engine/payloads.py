"""Makes a queue payload safe to keep: its password is checked here, and goes no further."""

import hmac
from collections.abc import Callable

from gateway.core.inputs import Report
from protocol import ctci
from protocol.ctci.envelope import read_envelope
from protocol.ctci.messages import read_text
from protocol.iso15022 import MessageError, decode_mt515, split_password
from protocol.iso15022.envelope import MESSAGE_TYPE

_KEPT_OF_OVERSIZE_BYTES = 512  # enough for the header and the sender's reference


def make_report(account: str, password: bytes, payload: bytes, max_bytes: int) -> Report:
    """`password` is the one that the account logged in with."""
    oversize = len(payload) > max_bytes
    if oversize:
        payload = payload[: 2 * _KEPT_OF_OVERSIZE_BYTES]
    given, blanked = split_password(payload)
    matches = hmac.compare_digest(given, password)
    if not matches or (password in blanked and not _parses(blanked, decode_mt515)):
        # It will be refused, and in such a message the password can be anywhere, or half blanked.
        kept = bytearray(blanked)
        start = -1
        while (start := payload.find(password, start + 1)) >= 0:
            kept[start : start + len(password)] = b" " * len(password)
        blanked = bytes(kept)
    if oversize:
        blanked = blanked[:_KEPT_OF_OVERSIZE_BYTES]
    return Report(account, blanked, matches, oversize)


def make_ctci_report(
    account: str, password: bytes, payload: bytes, max_characters: int = ctci.MAX_CHARACTERS
) -> Report:
    """CTCI has no password, but what is sent here by mistake may. Empty if it is not known."""
    kept = payload[: max_characters + ctci.MAX_CHARACTERS]
    has_password = bool(password) and password in kept
    suspect = has_password or MESSAGE_TYPE.search(kept)
    if suspect and not _parses(payload, lambda one: read_text(read_envelope(one, max_characters))):
        kept = kept.replace(password, b" " * len(password))
        if MESSAGE_TYPE.search(kept):
            kept = split_password(kept)[1]
    return Report(account, kept[:max_characters], True, len(payload) > max_characters)


def _parses(payload: bytes, read: Callable[[bytes], object]) -> bool:
    try:
        read(payload)
    except (MessageError, ctci.CtciError):
        return False
    return True

"""CUSIP check digits: modulus 10, "double add double"."""

from functools import lru_cache

from protocol.errors import ProtocolError

_ALPHABET = "0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZ*@#"
_SINGLE = {character: sum(divmod(value, 10)) for value, character in enumerate(_ALPHABET)}
_DOUBLED = {character: sum(divmod(2 * value, 10)) for value, character in enumerate(_ALPHABET)}


def cusip_check_digit(base: str) -> str:
    """Return the ninth character of the CUSIP that starts with the eight of `base`."""
    if len(base) != 8 or base.strip(_ALPHABET):
        raise ProtocolError(f"{base!r} is not eight digits, capital letters or *@#")
    total = sum(map(_SINGLE.__getitem__, base[::2])) + sum(map(_DOUBLED.__getitem__, base[1::2]))
    return str(-total % 10)


@lru_cache(maxsize=16_384)
def is_valid_cusip(cusip: str) -> bool:
    """Tell whether `cusip` is nine characters that end in the right check digit."""
    return (
        len(cusip) == 9 and not cusip.strip(_ALPHABET) and cusip_check_digit(cusip[:8]) == cusip[8]
    )

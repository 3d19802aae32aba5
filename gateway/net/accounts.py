"""What a name and a password may be, and how a password is hashed."""

import base64
import math
import os
import re
import secrets
import string
import time

from cryptography.exceptions import InvalidKey
from cryptography.hazmat.primitives.kdf.argon2 import Argon2id

from gateway.base.errors import GatewayError
from gateway.core.reference import Account, Role
from protocol.iso15022.envelope import PASSWORD_WIDTH

_ANY_NAME = (r"[A-Za-z0-9][\w.@-]{0,63}", "up to 64 letters, digits or . _ @ -")
_NAMES = {
    Role.PARTICIPANT: (r"[0-9]{4}", "its four-digit NSCC number"),
    Role.BUREAU: (r"[A-Z0-9]{1,8}", "its submitter id, of up to 8 capitals or digits"),
    Role.DEALER: (r"[A-Z0-9]{1,5}", "its symbol, of up to 5 capitals or digits"),
    Role.FIRM: (r"[A-Z0-9]{4}", "its four-character MPID, in capitals"),
}
_MAX_PASSWORD_BYTES = 256
# Of OWASP's equally strong choices, the smallest in memory, which the allocator then keeps.
_PASSES, _KIB = 5, 7168


def new_account(name: str, role: Role, password: str) -> Account:
    check_name(name, role)
    return Account(name, role, hash_password(password, role), int(time.time()))


def password_expires_at(account: Account, password_days: float) -> float:
    """Return Unix seconds of real time, which a simulated clock does not move."""
    return account.password_set_at + password_days * 86_400 if password_days else math.inf


def check_name(name: str, role: Role) -> None:
    pattern, description = _NAMES.get(role, _ANY_NAME)
    if not re.fullmatch(pattern, name, re.ASCII):
        raise GatewayError(f"{name!r} cannot name a {role}: use {description}.")


def generate_password() -> str:
    return "".join(secrets.choice(string.ascii_letters + string.digits) for _ in range(12))


def hash_password(password: str, role: Role) -> str:
    if role in (Role.PARTICIPANT, Role.BUREAU):
        if not re.fullmatch(rf"(?![:-])[!-~]{{1,{PASSWORD_WIDTH}}}", password):
            raise GatewayError(
                f"A {role}'s password goes in the MT515 header: use 1 to {PASSWORD_WIDTH} ASCII "
                "characters with no blank, and no colon or hyphen first."
            )
    elif not (
        password.isprintable()
        and password == password.strip()
        and 0 < len(password.encode()) <= _MAX_PASSWORD_BYTES
    ):
        raise GatewayError(
            f"Use a password of 1 to {_MAX_PASSWORD_BYTES} printable characters, with no blank at "
            "either end."
        )
    argon2 = Argon2id(salt=os.urandom(16), length=32, iterations=_PASSES, lanes=1, memory_cost=_KIB)
    return argon2.derive_phc_encoded(password.encode())


def decoy_hash() -> str:
    """No password matches it, and checking one takes as long as against a real hash."""
    salt, digest = (base64.b64encode(os.urandom(size)).decode().rstrip("=") for size in (16, 32))
    return f"$argon2id$v=19$m={_KIB},t={_PASSES},p=1${salt}${digest}"


def verify_password(password: bytes, password_hash: str) -> bool:
    try:
        Argon2id.verify_phc_encoded(password, password_hash)
    except InvalidKey:
        return False
    return True

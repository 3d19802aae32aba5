"""The site's own certificate authority, the certificates that it signs, and a server's TLS."""

import ipaddress
import os
import re
import ssl
import sys
from collections.abc import Iterable
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path

from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization

from feedhandler.support.authority import Authority, Key, key_bytes, new_key, write_secret
from feedhandler.support.disk import replacing
from gateway.base.errors import GatewayError

_HOST_NAME = re.compile(r"(\*\.)?[\w-]{1,63}(\.[\w-]{1,63})*", re.ASCII)
_PEM = serialization.Encoding.PEM


def subject_names(hosts: Iterable[str]) -> list[x509.GeneralName]:
    names: list[x509.GeneralName] = []
    for host in dict.fromkeys(("localhost", "127.0.0.1", "::1", *hosts)):
        try:
            names.append(x509.IPAddress(ipaddress.ip_address(host)))
        except ValueError:
            if not _HOST_NAME.fullmatch(host):
                raise GatewayError(
                    f"{host!r} is not a host: give a name or address with no port or scheme."
                ) from None
            names.append(x509.DNSName(host))
    return names


def names_in(certificate: x509.Certificate) -> list[x509.GeneralName]:
    with suppress(x509.ExtensionNotFound):
        names = certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName)
        return list(names.value)
    return []


def _load_authority(folder: Path) -> Authority:
    certificate, key = read_chain(folder / "ca.pem")[0], read_key(folder / "ca.key")
    if certificate.public_key() != key.public_key():
        raise GatewayError(f"{folder / 'ca.key'} is not the key of ca.pem: put the pair back.")
    if certificate.not_valid_after_utc <= datetime.now(UTC):
        raise GatewayError(f"{folder / 'ca.pem'} has expired: the site needs a new authority.")
    return Authority(certificate, key)


def issue_client(folder: Path, name: str, days: int, output: Path) -> x509.Certificate:
    """Write a client's certificate and its new key, as one file."""
    key = new_key()
    certificate = _load_authority(folder).sign(key, days, [], name)
    try:
        write_secret(output, certificate.public_bytes(_PEM) + key_bytes(key))
    except FileExistsError:
        raise GatewayError(f"{output} exists already: give a new file.") from None
    return certificate


def renew(
    folder: Path, path: Path, key_path: Path, names: list[x509.GeneralName] | None, days: int
) -> x509.Certificate:
    """Replace the server certificate at `path`. `names` is None to keep those that it has.

    The key stays, so that one rename does it all and no crash can leave a pair that differs.
    """
    authority, key = _load_authority(folder), read_key(key_path)
    if path.exists():
        old = read_chain(path)[0]
        if not is_signed_by(old, authority.certificate):
            raise GatewayError(
                f"{path} is from another authority, which must renew it: put the new one in its "
                "place, and run `rtrs-gateway reload`."
            )
        names = names or names_in(old)
    if not names:
        raise GatewayError(f"{path} has no names to keep: give them with --host.")
    certificate = authority.sign(key, days, names)
    holds_key = path.resolve() == key_path.resolve()
    data = certificate.public_bytes(_PEM) + (key_bytes(key) if holds_key else b"")
    # With the old file's owner and mode, so that root too can renew for a service.
    model = (path if path.exists() else key_path).stat()
    with replacing(path, model.st_mode) as file:
        if sys.platform != "win32":
            with suppress(PermissionError):
                os.fchown(file.fileno(), model.st_uid, model.st_gid)
        file.write(data)
    return certificate


def is_signed_by(certificate: x509.Certificate, authority: x509.Certificate) -> bool:
    try:
        certificate.verify_directly_issued_by(authority)
    except (ValueError, TypeError, InvalidSignature, UnsupportedAlgorithm):
        return False
    return True


def _read(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise GatewayError(
            f"Cannot read {path} ({error.strerror}): check the name, and run as the site's owner."
        ) from None


def read_chain(path: Path) -> list[x509.Certificate]:
    try:
        return x509.load_pem_x509_certificates(_read(path))
    except (ValueError, x509.InvalidVersion):
        raise GatewayError(f"{path} holds no certificate that can be read: give PEM.") from None


def read_key(path: Path) -> Key:
    with suppress(ValueError, TypeError, UnsupportedAlgorithm):
        if isinstance(key := serialization.load_pem_private_key(_read(path), None), Key):
            return key
    raise GatewayError(f"{path} holds no usable key: give an EC or RSA one, with no passphrase.")


def server_context(certificate: Path, key: Path) -> ssl.SSLContext:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    context.options |= ssl.OP_NO_RENEGOTIATION
    # A client that only writes leaves tickets unread, and then its close resets what it has sent.
    context.num_tickets = 0
    try:
        context.load_cert_chain(certificate, key, password="")
    except OSError as error:
        cause = "they must be PEM files that match, with no passphrase"
        if not isinstance(error, ssl.SSLError):
            cause = f"{error.strerror}; check tls.certificate and tls.key"
        raise GatewayError(f"Cannot use {certificate} with {key}: {cause}.") from None
    return context

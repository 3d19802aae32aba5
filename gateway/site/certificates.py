"""The site's own certificate authority, the certificates that it signs, and a server's TLS."""

import ipaddress
import os
import re
import ssl
import sys
from collections.abc import Iterable
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from pathlib import Path

from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, rsa
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from feedhandler.support.disk import replacing
from gateway.base.errors import GatewayError

LIFE_DAYS = 825  # the most that Apple's systems accept of a server
_AUTHORITY_LIFE_DAYS = 3650
_BACKDATED = timedelta(days=1)  # for a peer whose clock is behind
_HOST_NAME = re.compile(r"(\*\.)?[\w-]{1,63}(\.[\w-]{1,63})*", re.ASCII)
_PEM = serialization.Encoding.PEM

Key = ec.EllipticCurvePrivateKey | rsa.RSAPrivateKey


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


class Authority:
    def __init__(self, certificate: x509.Certificate, key: Key) -> None:
        self.certificate = certificate
        self._key = key

    @classmethod
    def load(cls, folder: Path) -> "Authority":
        certificate, key = read_chain(folder / "ca.pem")[0], read_key(folder / "ca.key")
        if certificate.public_key() != key.public_key():
            raise GatewayError(f"{folder / 'ca.key'} is not the key of ca.pem: put the pair back.")
        if certificate.not_valid_after_utc <= datetime.now(UTC):
            raise GatewayError(f"{folder / 'ca.pem'} has expired: the site needs a new authority.")
        return cls(certificate, key)

    def sign(
        self, key: Key, days: int, hosts: list[x509.GeneralName], name: str = "rtrs-gateway"
    ) -> x509.Certificate:
        """With no `hosts` it is good for a client only, so its holder cannot pass for the site."""
        now = datetime.now(UTC)
        life = min(timedelta(days), timedelta(LIFE_DAYS) - _BACKDATED)
        end = min(now + life, self.certificate.not_valid_after_utc)
        purpose = ExtendedKeyUsageOID.SERVER_AUTH if hosts else ExtendedKeyUsageOID.CLIENT_AUTH
        builder = _start(_name(name), key, self.certificate.subject, self._key, now, end)
        builder = builder.add_extension(x509.ExtendedKeyUsage([purpose]), False)
        if hosts:
            builder = builder.add_extension(x509.SubjectAlternativeName(hosts), False)
        return builder.sign(self._key, hashes.SHA256())


def _start(
    name: x509.Name, key: Key, issuer: x509.Name, issuer_key: Key, now: datetime, end: datetime
) -> x509.CertificateBuilder:
    is_authority = key is issuer_key
    usage = x509.KeyUsage(
        digital_signature=True,
        key_cert_sign=is_authority,
        crl_sign=is_authority,
        content_commitment=False,
        key_encipherment=False,
        data_encipherment=False,
        key_agreement=False,
        encipher_only=False,
        decipher_only=False,
    )
    issuer_id = x509.AuthorityKeyIdentifier.from_issuer_public_key(issuer_key.public_key())
    return (
        x509.CertificateBuilder()
        .subject_name(name)
        .issuer_name(issuer)
        .public_key(key.public_key())
        .serial_number(x509.random_serial_number())
        .not_valid_before(now - _BACKDATED)
        .not_valid_after(end)
        .add_extension(x509.BasicConstraints(is_authority, 0 if is_authority else None), True)
        .add_extension(usage, True)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), False)
        .add_extension(issuer_id, False)
    )


def _name(common_name: str) -> x509.Name:
    return x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, common_name)])


def _new_key() -> Key:
    return ec.generate_private_key(ec.SECP256R1())


def _secret(key: Key) -> bytes:
    return key.private_bytes(_PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())


def _write_secret(path: Path, data: bytes) -> None:
    path.touch(0o600, exist_ok=False)
    path.write_bytes(data)


def issue(folder: Path, names: list[x509.GeneralName]) -> None:
    """Write a new authority, and a server certificate that it signs."""
    authority_key, server_key, now = _new_key(), _new_key(), datetime.now(UTC)
    # A name of its own, so that two sites' authorities can share a trust store.
    name = _name(f"rtrs-gateway site CA {os.urandom(4).hex()}")
    end = now + timedelta(_AUTHORITY_LIFE_DAYS)
    root = _start(name, authority_key, name, authority_key, now, end)
    authority = Authority(root.sign(authority_key, hashes.SHA256()), authority_key)
    for stem, certificate, key in (
        ("ca", authority.certificate, authority_key),
        ("server", authority.sign(server_key, LIFE_DAYS, names), server_key),
    ):
        (folder / f"{stem}.pem").write_bytes(certificate.public_bytes(_PEM))
        _write_secret(folder / f"{stem}.key", _secret(key))


def issue_client(folder: Path, name: str, days: int, output: Path) -> x509.Certificate:
    """Write a client's certificate and its new key, as one file."""
    key = _new_key()
    certificate = Authority.load(folder).sign(key, days, [], name)
    try:
        _write_secret(output, certificate.public_bytes(_PEM) + _secret(key))
    except FileExistsError:
        raise GatewayError(f"{output} exists already: give a new file.") from None
    return certificate


def renew(
    folder: Path, path: Path, key_path: Path, names: list[x509.GeneralName] | None, days: int
) -> x509.Certificate:
    """Replace the server certificate at `path`. `names` is None to keep those that it has.

    The key stays, so that one rename does it all and no crash can leave a pair that differs.
    """
    authority, key = Authority.load(folder), read_key(key_path)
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
    data = certificate.public_bytes(_PEM) + (_secret(key) if holds_key else b"")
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


def server_context(
    certificate: Path, key: Path, kind: type[ssl.SSLContext] = ssl.SSLContext
) -> ssl.SSLContext:
    context = kind(ssl.PROTOCOL_TLS_SERVER)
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

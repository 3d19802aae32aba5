"""The site's own certificate authority, its server certificate, and the listeners' TLS."""

import ipaddress
import os
import re
import ssl
from collections.abc import Iterable
from datetime import UTC, datetime, timedelta
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from gateway.errors import GatewayError

_AUTHORITY_LIFE = timedelta(days=3650)
_SERVER_LIFE = timedelta(days=825)  # the most that Apple's systems accept
_HOST_NAME = re.compile(r"(\*\.)?[\w-]{1,63}(\.[\w-]{1,63})*", re.ASCII)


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


def issue(folder: Path, names: list[x509.GeneralName]) -> None:
    """Write a new authority, and a server certificate that it signs."""
    authority_key = ec.generate_private_key(ec.SECP256R1())
    server_key = ec.generate_private_key(ec.SECP256R1())
    # A name of its own, so that two sites' authorities can share a trust store.
    authority_name = _name(f"rtrs-gateway site CA {os.urandom(4).hex()}")

    def start(name: x509.Name, key: ec.EllipticCurvePrivateKey) -> x509.CertificateBuilder:
        is_authority = key is authority_key
        now = datetime.now(UTC)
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
        issuer_id = x509.AuthorityKeyIdentifier.from_issuer_public_key(authority_key.public_key())
        return (
            x509.CertificateBuilder()
            .subject_name(name)
            .issuer_name(authority_name)
            .public_key(key.public_key())
            .serial_number(x509.random_serial_number())
            .not_valid_before(now - timedelta(days=1))
            .not_valid_after(
                now - timedelta(days=1) + (_AUTHORITY_LIFE if is_authority else _SERVER_LIFE)
            )
            .add_extension(x509.BasicConstraints(is_authority, 0 if is_authority else None), True)
            .add_extension(usage, True)
            .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), False)
            .add_extension(issuer_id, False)
        )

    server = (
        start(_name("rtrs-gateway"), server_key)
        .add_extension(x509.SubjectAlternativeName(names), False)
        .add_extension(x509.ExtendedKeyUsage([ExtendedKeyUsageOID.SERVER_AUTH]), False)
    )
    pem = serialization.Encoding.PEM
    for stem, builder, key in (
        ("ca", start(authority_name, authority_key), authority_key),
        ("server", server, server_key),
    ):
        certificate = builder.sign(authority_key, hashes.SHA256())
        (folder / f"{stem}.pem").write_bytes(certificate.public_bytes(pem))
        secret = key.private_bytes(
            pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
        )
        path = folder / f"{stem}.key"
        path.touch(0o600, exist_ok=False)
        path.write_bytes(secret)


def _name(common_name: str) -> x509.Name:
    return x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, common_name)])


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

"""A private certificate authority, for a gateway's site or a feed in a test."""

import os
from datetime import UTC, datetime, timedelta
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, rsa
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

LIFE_DAYS = 825  # the most that Apple's systems accept of a server
_AUTHORITY_LIFE_DAYS = 3650
_BACKDATED = timedelta(days=1)  # for a peer whose clock is behind
_PEM = serialization.Encoding.PEM

Key = ec.EllipticCurvePrivateKey | rsa.RSAPrivateKey


class Authority:
    def __init__(self, certificate: x509.Certificate, key: Key) -> None:
        self.certificate = certificate
        self._key = key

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


def new_key() -> Key:
    return ec.generate_private_key(ec.SECP256R1())


def key_bytes(key: Key) -> bytes:
    return key.private_bytes(_PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())


def write_secret(path: Path, data: bytes) -> None:
    path.touch(0o600, exist_ok=False)
    path.write_bytes(data)


def issue(folder: Path, names: list[x509.GeneralName]) -> None:
    """Write a new authority, and a server certificate that it signs."""
    authority_key, server_key, now = new_key(), new_key(), datetime.now(UTC)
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
        write_secret(folder / f"{stem}.key", key_bytes(key))

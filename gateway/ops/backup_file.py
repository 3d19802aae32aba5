"""A backup's file: a ZIP archive of some of a site's files, and a manifest of their checksums.

Every later release must read it. Add fields to the manifest with defaults, and raise `FORMAT` only
for a change that an earlier release must refuse.
"""

import hashlib
import os
import re
import zipfile
import zlib
from pathlib import Path, PurePosixPath
from typing import IO

import msgspec

from feedhandler.support.disk import sync
from gateway.base.errors import GatewayError

FORMAT = 1
STORE = "data/gateway.db"
SETTINGS = "gateway.toml"

_FORWARDED = re.compile(r"data/(spools/[^/]+/spool\.db|unrouted/[^/]+)")
_MANIFEST = "rtrs-backup.json"
_CHUNK_BYTES = 2**20
_MOST_MANIFEST_BYTES = 2**24
# What zipfile raises when bytes are wrong. A damaged header can claim encryption, or any method.
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, KeyError, ValueError, RuntimeError)


class _Versioned(msgspec.Struct, frozen=True):
    format: int


class Manifest(_Versioned, frozen=True):
    taken_at: int  # the host's time, in microseconds since the Unix epoch
    sha256: dict[str, str]  # by path within the site


def _create(path: Path) -> IO[bytes]:
    return os.fdopen(os.open(path, os.O_CREAT | os.O_EXCL | os.O_WRONLY, 0o600), "wb")


def _copy(source: IO[bytes], target: IO[bytes] | None) -> str:
    digest = hashlib.sha256()
    while chunk := source.read(_CHUNK_BYTES):
        digest.update(chunk)
        if target:
            target.write(chunk)
    return digest.hexdigest()


def pack(path: Path, members: dict[str, Path], taken_at: int) -> None:
    sums = {}
    with (
        _create(path) as output,
        zipfile.ZipFile(output, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
    ):
        for name, member in members.items():
            with member.open("rb") as source, archive.open(name, "w", force_zip64=True) as target:
                sums[name] = _copy(source, target)
        archive.writestr(_MANIFEST, msgspec.json.encode(Manifest(FORMAT, taken_at, sums)))
    sync(path)


def is_backup(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            return _MANIFEST in archive.namelist()
    except _DAMAGE:
        return False


def unpack(path: Path, folder: Path | None) -> Manifest:
    """Check every member, and with a folder, write each into it."""
    try:
        with path.open("rb") as file, zipfile.ZipFile(file) as archive:
            manifest = _manifest(path, archive)
            for name, checksum in manifest.sha256.items():
                with _open(archive, name) as source:
                    found = _extract(source, folder / name) if folder else _copy(source, None)
                if found != checksum:
                    raise ValueError(f"{name} does not match its checksum")
    except (*_DAMAGE, msgspec.DecodeError) as error:
        raise GatewayError(
            f"{path} is damaged, cut short or not a backup ({error}): use another copy."
        ) from None
    return manifest


def _open(archive: zipfile.ZipFile, name: str) -> IO[bytes]:
    entry = archive.getinfo(name)
    if entry.header_offset < 0 or entry.compress_type != zipfile.ZIP_DEFLATED:
        raise ValueError(f"the entry of {name} is wrong")
    return archive.open(entry)


def _extract(source: IO[bytes], path: Path) -> str:
    path.parent.mkdir(parents=True, exist_ok=True)
    with _create(path) as target:
        checksum = _copy(source, target)
    sync(path)
    return checksum


def _manifest(path: Path, archive: zipfile.ZipFile) -> Manifest:
    if _MANIFEST not in archive.namelist():
        raise ValueError("it has no manifest")
    with _open(archive, _MANIFEST) as source:
        data = source.read(_MOST_MANIFEST_BYTES)
    if (version := msgspec.json.decode(data, type=_Versioned).format) > FORMAT:
        raise GatewayError(
            f"The backup {path} has format {version}, and this release reads up to {FORMAT}: "
            "upgrade rtrs-gateway."
        )
    manifest = msgspec.json.decode(data, type=Manifest)
    for name in manifest.sha256:
        parts = PurePosixPath(name).parts
        if not parts or parts[0].startswith("/") or ".." in parts:
            raise ValueError(f"{name!r} is outside the site")
        if parts[0] == "data" and name != STORE and not _FORWARDED.fullmatch(name):
            raise ValueError(f"{name} does not belong in a backup")
    if not {STORE, SETTINGS} <= manifest.sha256.keys():
        raise ValueError("it lacks the store or the settings")
    return manifest

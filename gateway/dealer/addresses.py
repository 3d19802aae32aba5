"""The addresses of a site, or of a cluster's sites, each in one spelling."""

import re
from contextlib import suppress
from ipaddress import ip_address
from typing import NamedTuple, Self

from feedhandler.transport.connection import check_address
from gateway.base.errors import GatewayError

_WITH_PORT = re.compile(r"(\[[^][]+\]|[^][:]+)(?::([0-9]{1,5}))?")


class Address(NamedTuple):
    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


def parse_addresses(hosts: str, port: int) -> list[Address]:
    """Read `east,west:8884,[::1]:8885`. `port` is for each that has none."""
    addresses = []
    for item in map(str.strip, hosts.split(",")):
        try:
            if match := _WITH_PORT.fullmatch(item):
                address = Address(match[1].strip("[]"), int(match[2] or port))
            else:
                address = Address(str(ip_address(item)), port)
            check_address(*address)
        except ValueError:
            raise GatewayError(
                f"{item!r} with the port {port} is no address: give the host as NAME, NAME:PORT "
                "or [IPV6]:PORT, with commas between a cluster's sites."
            ) from None
        addresses.append(address)
    return list(dict.fromkeys(addresses))


def check_user(user: str) -> None:
    if not (user.isascii() and user.isalnum()):
        raise GatewayError(f"{user!r} is no account's name: give one such as 1563.")


class Owner(NamedTuple):
    """An account at a site. As text, it is what a spool stores."""

    user: str
    addresses: tuple[str, ...]

    @classmethod
    def parse(cls, text: str) -> Self:
        user, _, addresses = text.partition("@")
        return cls(user, tuple(map(_canonical, addresses.split(","))))

    def __str__(self) -> str:
        return f"{self.user}@{','.join(self.addresses)}"

    def shares_an_address_with(self, other: "Owner") -> bool:
        return self.user == other.user and not set(self.addresses).isdisjoint(other.addresses)

    def joined_with(self, other: "Owner") -> "Owner":
        return Owner(self.user, tuple(dict.fromkeys(self.addresses + other.addresses)))


def _canonical(address: str) -> str:
    host, _, port = address.rpartition(":")  # release 0.1.0 stored IPv6 without brackets
    host = host.strip("[]").lower().removesuffix(".")
    with suppress(ValueError):
        host = str(ip_address(host))
    return str(Address(host, int(port))) if port.isdecimal() else address

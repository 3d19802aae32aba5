"""The addresses of a site, or of a cluster's sites, each in one spelling."""

from contextlib import suppress
from ipaddress import ip_address
from typing import NamedTuple, Self

from feedhandler.support.errors import restated
from feedhandler.transport import addresses
from feedhandler.transport.addresses import Address as Address
from gateway.base.errors import GatewayError


def parse_addresses(hosts: str, port: int) -> list[Address]:
    with restated(GatewayError, ValueError):
        return addresses.parse_addresses(hosts, port)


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

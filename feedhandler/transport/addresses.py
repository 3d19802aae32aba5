"""A host, or a list of a cluster's sites, as people write it."""

import re
from contextlib import suppress
from ipaddress import ip_address
from typing import NamedTuple

from feedhandler.transport.connection import check_address, endpoint

_WITH_PORT = re.compile(r"(\[[^][]+\]|[^][:]+)(?::([0-9]{1,5}))?")


class Address(NamedTuple):
    host: str
    port: int

    def __str__(self) -> str:
        return endpoint(self.host, self.port)


def is_address(text: str) -> bool:
    with suppress(ValueError):
        ip_address(text)
        return True
    return False


def parse_addresses(hosts: str, port: int) -> list[Address]:
    """Read `east,west:8884,[::1]:8885`, or raise `ValueError`. `port` is for each that has none."""
    addresses = []
    for item in map(str.strip, hosts.split(",")):
        try:
            if match := _WITH_PORT.fullmatch(item):
                address = Address(match[1].strip("[]"), int(match[2] or port))
            else:
                address = Address(str(ip_address(item)), port)
            check_address(*address)
        except ValueError:
            raise ValueError(
                f"{item!r} with the port {port} is no address: give the host as a bare name, "
                "NAME:PORT or [IPV6]:PORT, with commas between a cluster's sites."
            ) from None
        addresses.append(address)
    return list(dict.fromkeys(addresses))


def without_ports(hosts: str, port: int) -> str:
    """The same hosts, for another of their services."""
    return ",".join(dict.fromkeys(address.host for address in parse_addresses(hosts, port)))

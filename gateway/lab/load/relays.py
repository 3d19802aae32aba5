"""The chain of `--relays N`: real `relay --upstream` processes, each on a temporary site."""

import os
import time
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

from gateway.base.errors import GatewayError
from gateway.lab.load.messages import Address, SubscriberConfig
from gateway.lab.load.provision import add_subscribers
from gateway.lab.load.site_checks import describe_site
from gateway.lab.load.temp_site import last_words, start_server
from gateway.site.folder import Site

# A relay's accounts. The client has its own, by which it is seen to log in.
RELAY_USER, CLIENT_USER = "load", "client"

_LOOPBACK = "127.0.0.1"
_LEAST_RETRY_SECONDS = 1
_CATCH_UP_SECONDS = 30  # with no new line


def start_relay(
    stack: ExitStack, folder: Path, upstream: SubscriberConfig, user: str, retry_seconds: float
) -> tuple[Site, SubscriberConfig]:
    """Once it has caught up, return its site and how to subscribe. It has its folder's name."""
    site, feed = Site.create(folder / "site"), upstream.feed
    add_subscribers(site, [RELAY_USER, CLIENT_USER], upstream.password)
    options = {
        "upstream": feed.host,
        "port": feed.port,
        "web-host": upstream.web.host,
        "web-port": upstream.web.port,
        "user": user,
        "ca": feed.ca,
        "certificate": feed.certificate,
        "key": feed.key,
        "retry-seconds": max(retry_seconds, _LEAST_RETRY_SECONDS),
        "pace-seconds": upstream.pace_seconds,
        "silence-seconds": upstream.silence_seconds,
    }
    arguments = [f"--{name}={value}" for name, value in options.items() if value is not None]
    environment = os.environ | {"RTRS_PASSWORD": upstream.password}
    name = folder.name.capitalize()
    start_server(stack, name, site, "relay", *arguments, env=environment)
    ports = _await_catching_up(site, name)
    address = Address(_LOOPBACK, (_LOOPBACK,), ports["feed"], site.ca_file)
    web = replace(address, port=ports["web"])
    return site, replace(upstream, feed=address, web=web, pace_seconds=0)


def _await_catching_up(site: Site, name: str) -> dict[str, int]:
    reached, give_up_at = -1, 0.0
    while True:
        try:
            found = describe_site(site)
        except GatewayError:
            raise GatewayError(f"{name} stopped ({last_words(site)}).") from None
        if not found.why_not_ready:
            return found.ports
        if found.last_sequence > reached:
            reached, give_up_at = found.last_sequence, time.monotonic() + _CATCH_UP_SECONDS
        if time.monotonic() > give_up_at:
            raise GatewayError(f"{name} did not become active, because {found.why_not_ready}.")
        time.sleep(0.05)

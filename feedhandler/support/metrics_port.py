"""The port on which a long-running command serves Prometheus."""

from collections.abc import Iterator
from contextlib import contextmanager

from prometheus_client import CollectorRegistry, start_http_server

from feedhandler.support.errors import FeedHandlerError


@contextmanager
def serving(registry: CollectorRegistry, what: str, host: str, port: int) -> Iterator[int]:
    """Serve plain HTTP from a thread, and give the port."""
    try:
        server, _ = start_http_server(port, host, registry)
    except (OSError, UnicodeError) as error:
        raise FeedHandlerError(
            f"Cannot serve {what} on {host}:{port} ({getattr(error, 'strerror', error)}): "
            "choose another --metrics-port or --metrics-host."
        ) from None
    with server:
        try:
            yield server.server_port
        finally:
            server.shutdown()

"""The port on which a long-running command serves Prometheus."""

import socket
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from wsgiref.simple_server import WSGIRequestHandler, make_server
from wsgiref.types import StartResponse, WSGIEnvironment

from prometheus_client import CollectorRegistry, make_wsgi_app
from prometheus_client.exposition import ThreadingWSGIServer

from feedhandler.support.errors import FeedHandlerError


class _Unlogged(WSGIRequestHandler):
    def log_message(self, format: str, *arguments: object) -> None:
        pass


@contextmanager
def serving(
    registry: CollectorRegistry,
    what: str,
    host: str,
    port: int,
    unready: Callable[[], str | None] | None = None,
) -> Iterator[int]:
    """Serve plain HTTP from a thread, and give the port. `unready` says why /readyz fails."""
    metrics = make_wsgi_app(registry)

    def answer(request: WSGIEnvironment, start: StartResponse) -> Iterable[bytes]:
        if unready is None or request["PATH_INFO"].rstrip("/") != "/readyz":
            return list(metrics(request, start))
        why = unready()
        start("503 Service Unavailable" if why else "200 OK", [("Content-Type", "text/plain")])
        return [f"{why or 'ready'}\n".encode()]

    class Server(ThreadingWSGIServer):
        address_family = socket.AF_INET6 if ":" in host else socket.AF_INET

    try:
        server = make_server(host, port, answer, Server, _Unlogged)
    except (OSError, UnicodeError) as error:
        raise FeedHandlerError(
            f"Cannot serve {what} on {host}:{port} ({getattr(error, 'strerror', error)}): "
            "choose another --metrics-port or --metrics-host."
        ) from None
    threading.Thread(target=server.serve_forever, daemon=True).start()
    with server:
        try:
            yield server.server_port
        finally:
            server.shutdown()

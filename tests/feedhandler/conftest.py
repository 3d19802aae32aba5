import ssl

import pytest
import trustme

from tests.feedhandler.server import Server


@pytest.fixture(scope="session")
def authority():
    return trustme.CA()


@pytest.fixture(scope="session")
def ca(authority, tmp_path_factory):
    path = tmp_path_factory.mktemp("authority") / "ca.pem"
    authority.cert_pem.write_to_path(path)
    return path


@pytest.fixture
def serve(authority):
    """Start a server that plays the given scripts, one for each connection."""
    servers = []

    def start(*scripts, address="127.0.0.1", port=0, names=("127.0.0.1", "localhost", "feed.test")):
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        authority.issue_cert(*names).configure_cert(context)
        servers.append(Server(context, scripts, address, port))
        return servers[-1]

    yield start
    for server in servers:
        server.stop()

from itertools import count

import pytest

from tests.support.nats import Nats

_streams = count(1)


@pytest.fixture(scope="package")
def nats(tmp_path_factory):
    """One node, which tests share by having a stream each."""
    with Nats(tmp_path_factory.mktemp("nats"), count=1) as server:
        yield server


@pytest.fixture
def clustered(nats):
    """The settings of a site in a cluster of this test's own."""
    return [*nats.settings(), f"cluster.stream=S{next(_streams)}", "cluster.lease_seconds=30"]

import gc
import logging
import os
import signal
from contextlib import ExitStack, contextmanager

import pytest
from hypothesis import HealthCheck, settings

from tests.support.rabbitmq import RabbitMq
from tests.support.sites import GatewayProcess, copy_site, make_site

gc.set_threshold(50_000)  # as the commands do

GatewayProcess.forks = True  # but not in the benchmarks, which measure its memory

# Tests start hundreds of processes, which would otherwise each compile the whole project.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)

# No test reaches a public host, and loading the system's roots takes 40 ms for each TLS context.
os.environ["SSL_CERT_FILE"] = os.devnull

# A shell starts a background job with Ctrl-C ignored, and the tests that send it would hang.
signal.signal(signal.SIGINT, signal.default_int_handler)

# Property tests are seeded, so that a failure comes back on every machine.
settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


# The fixtures that start a process. A test that starts its own is marked by hand.
PROCESS_FIXTURES = {
    *("serve", "serve_shared", "serve_portal"),
    *("bridged", "broker", "chromium", "nats", "postfix", "rabbitmq", "scorecard_of"),
}


@pytest.hookimpl(tryfirst=True)  # before `-m` chooses
def pytest_collection_modifyitems(items):
    for item in items:
        if PROCESS_FIXTURES.intersection(item.fixturenames):
            item.add_marker("process")
    # The files that start processes go first, so that no worker ends the run alone with a slow one.
    slow = {item.path for item in items if item.get_closest_marker("process")}
    items.sort(key=lambda item: item.path not in slow)


# These go to one worker, so that one RabbitMQ serves them all.
RABBITMQ_FILES = ("dealer/test_amqp", "lab/nscc/", "forward/test_routing")


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_make_scheduler(config, log):
    from xdist.scheduler import LoadFileScheduling

    class Scheduling(LoadFileScheduling):
        def _split_scope(self, nodeid):
            file = super()._split_scope(nodeid)
            return "rabbitmq" if any(name in file for name in RABBITMQ_FILES) else file

    return Scheduling(config, log) if config.getvalue("dist") == "loadfile" else None


def pytest_collection_finish():
    gc.freeze()  # or each collection of garbage would search every test module again


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    report = yield
    if report.skipped and os.environ.get("CI"):
        report.outcome = "failed"
        report.longrepr = f"A skip is a failure in CI: {report.longrepr[-1]}"
    return report


@pytest.fixture(autouse=True)
def log_level():
    """A command that a test ran in this process may have silenced the log."""
    logging.root.setLevel(logging.WARNING)


@pytest.fixture(scope="session")
def model_site(tmp_path_factory):
    """Only to be copied."""
    return make_site(tmp_path_factory.mktemp("model") / "site")


@pytest.fixture(scope="session")
def shared_rabbitmq(tmp_path_factory):
    with RabbitMq(tmp_path_factory.mktemp("rabbitmq")) as broker:
        yield broker


@pytest.fixture
def rabbitmq(shared_rabbitmq):
    """It is running, even if the last test left it killed."""
    shared_rabbitmq.start()
    return shared_rabbitmq


@pytest.fixture
def new_site(model_site, tmp_path):
    return copy_site(model_site, tmp_path / "site")


@contextmanager
def _serving(site, *settings, faults_expected=False, **options):
    with GatewayProcess(site, *settings, **options) as gateway:
        yield gateway
    assert faults_expected or gateway.faults() == []


@pytest.fixture
def serve(new_site):
    """Starts a gateway on `new_site`. An error in its log fails the test."""
    with ExitStack() as stack:
        yield lambda *given, **options: stack.enter_context(_serving(new_site, *given, **options))


@pytest.fixture(scope="module")
def serve_shared(model_site, tmp_path_factory):
    """Starts a gateway, on a site of its own, that lasts to the end of the module."""

    def start(*settings, **options):
        site = copy_site(model_site, tmp_path_factory.mktemp("shared") / "site")
        return stack.enter_context(_serving(site, *settings, **options))

    with ExitStack() as stack:
        yield start

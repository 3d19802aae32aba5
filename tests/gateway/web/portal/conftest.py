import shutil
from contextlib import ExitStack
from functools import cache

import pytest

from tests.support.portal import ACCOUNTS, PortalClient, browse
from tests.support.sites import GatewayProcess, copy_site, make_site


@pytest.fixture(scope="package")
def portal_site(tmp_path_factory):
    """Has an account of every role. Only to be copied."""
    return make_site(tmp_path_factory.mktemp("portal") / "site", ACCOUNTS)


@pytest.fixture(scope="module")
def serve_portal(portal_site, tmp_path_factory):
    """Starts a gateway that lasts to the end of the module. An error in its log is a failure."""
    started = []

    def start(*settings, **options):
        site = copy_site(portal_site, tmp_path_factory.mktemp("portal") / "site")
        started.append(stack.enter_context(GatewayProcess(site, *settings, **options)))
        return started[-1]

    with ExitStack() as stack:
        yield start
    assert [fault for gateway in started for fault in gateway.faults()] == []


# Each is logged in to its module's own `gateway`.
@pytest.fixture(scope="module")
def dealer(gateway):
    return PortalClient(gateway, "ABCD")


@pytest.fixture(scope="module")
def participant(gateway):
    return PortalClient(gateway, "1563")


@pytest.fixture(scope="module")
def regulator(gateway):
    return PortalClient(gateway, "regulator")


@pytest.fixture(scope="module")
def chromium():
    """Playwright holds the thread's event loop, so it must not outlast a module of plain tests."""
    if not (program := shutil.which("chromium-headless-shell")):
        pytest.skip("chromium-headless-shell is not on PATH")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        flags = ["--no-proxy-server", "--disable-gpu", "--disable-software-rasterizer"]
        browser = playwright.chromium.launch(executable_path=program, args=flags)
        yield browser
        browser.close()


@pytest.fixture(scope="module")
def tabs(chromium):
    """One page with scripts and one without, since each costs Chromium a process."""
    complaints = []

    def note(message):
        if "Content Security Policy" in message.text:
            complaints.append(message.text)

    @cache
    def tab(scripts):
        context = chromium.new_context(ignore_https_errors=True, java_script_enabled=scripts)
        context.on("console", note)
        context.on("weberror", lambda error: complaints.append(error.error))
        return context.new_page()

    return tab, complaints


@pytest.fixture
def browser(tabs):
    """`browser(gateway, user)` is a page that has just logged in. A script error or a breach of
    the content security policy fails the test."""
    tab, complaints = tabs
    complaints.clear()

    def open_page(gateway, user, scripts=True, width=1280):
        page = tab(scripts)
        page.context.clear_cookies()
        page.set_viewport_size({"width": width, "height": 800})
        return browse(page, gateway, user)

    yield open_page
    assert complaints == []

"""The socket, the web API and the commands through real proxies, and to a list of hosts."""

import os
from typing import NamedTuple

import pytest
from click.testing import CliRunner

from feedhandler import BlockingFeed, CertificateError, Feed, LoginError, State, StateChanged
from feedhandler.cli import main
from feedhandler.recovery.pacing import Pacing
from feedhandler.transport.connection_settings import ConnectionSettings
from feedhandler.transport.proxy import Proxy
from feedhandler.transport.web_client import WebClient
from tests.feedhandler.loops import on_both_loops
from tests.feedhandler.proxies import SECRET, USER, free_port, microsocks, tinyproxy
from tests.feedhandler.recovery.model import Site, trade_line
from tests.feedhandler.server import PASSWORD, refusing, serving
from tests.feedhandler.transport.test_doctor import FILE, NOT_ACTIVE, PAGE, accepting
from tests.feedhandler.web_server import answer, answering, page

pytestmark = pytest.mark.process


class Running(NamedTuple):
    scheme: str
    address: str
    log: object

    def url(self, login=f"{USER}:{SECRET}@"):
        return f"{self.scheme}://{login}{self.address}"

    def carried(self, host, port):
        return f"{host}:{port}" in self.log.read_text()


@pytest.fixture(scope="module", params=["http", "socks5"])
def proxy(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("proxy")
    with (tinyproxy if request.param == "http" else microsocks)(folder) as address:
        yield Running(request.param, address, folder / f"{request.param}.log")


@pytest.fixture(autouse=True)
def no_proxy_of_this_machine(monkeypatch):
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)


@pytest.fixture
def options(ca):
    return {"user": "vendor", "password": PASSWORD, "ca": ca, "retry_seconds": 0.02}


@pytest.fixture
def read(options):
    def sequences(host, port, **more):
        with BlockingFeed(host, port, until_close=True, **options | more) as feed:
            return [trade.sequence for trade in feed]

    return sequences


@pytest.fixture
def command(ca):
    def run(*words, **variables):
        call = [*words, "--host", "localhost", "--user", "vendor", "--ca", ca, "--pace-seconds", 0]
        variables = {"RTRS_PASSWORD": PASSWORD, "RTRS_PROXY_PASSWORD": SECRET} | variables
        result = CliRunner().invoke(main, list(map(str, call)), env=variables)
        assert SECRET not in result.output
        return result

    return run


def web_client(options, hosts, port, **more):
    names = dict.fromkeys(("host", "web_host", "file_host"), hosts)
    return WebClient(
        ConnectionSettings(**names, **options, **more, port=port, web_port=port, pace_seconds=0)
    )


@on_both_loops
async def test_the_proxy_is_given_the_name_and_a_cut_loses_nothing(proxy, serve, options):
    site = Site(2)

    def cut(peer):
        peer.login(site)
        peer.catch_up(site)
        site.publish(2)

    port = serve(cut, serving(site)).port
    async with Feed("localhost", port, proxy=proxy.url(), until_close=True, **options) as feed:
        assert [trade.sequence async for trade in feed] == [1, 2, 3, 4]
    assert proxy.carried("localhost", port)


def test_a_chosen_resolver_fails_over_between_addresses_behind_a_proxy(proxy, serve, read):
    async def resolver(host, port):
        return ["127.0.0.1", "127.0.0.2"]

    port = serve(refusing(NOT_ACTIVE)).port
    serve(serving(Site(2)), address="127.0.0.2", port=port)
    assert read("feed.test", port, proxy=proxy.url(), resolver=resolver) == [1, 2]
    assert proxy.carried("127.0.0.2", port)


@on_both_loops
async def test_each_web_request_has_the_proxy_resolve_the_name_again(proxy, serve, options):
    old, new = page(trade_line(1)), page(trade_line(1), trade_line(2))
    port = serve(answering(old, old), answering(new)).port
    async with web_client(options, "localhost", port, proxy=Proxy.parse(proxy.url())) as web:
        assert [len((await web.get_next(1)).records) for _ in range(2)] == [1, 2]


def test_the_certificate_is_still_verified(proxy, serve, read):
    with pytest.raises(CertificateError, match="Cannot verify localhost"):
        read("localhost", serve(accepting, names=["other.test"]).port, proxy=proxy.url())


@pytest.mark.parametrize("transport", ["socket", "web"])
@pytest.mark.parametrize(("login", "cause"), [("", "asks for a"), ("firm:wr0ng@", "refuses our")])
def test_a_refused_login_needs_a_person(proxy, read, transport, login, cause):
    port = free_port()
    with pytest.raises(LoginError, match=f"the proxy {cause} login") as raised:
        read("localhost", port, web_port=port, proxy=proxy.url(login), transport=transport)
    assert "wr0ng" not in str(raised.value)


def test_a_port_that_the_proxy_forbids_needs_a_person(tmp_path, read):
    with tinyproxy(tmp_path, "ConnectPort 1") as address, pytest.raises(LoginError, match="forbid"):
        read("localhost", free_port(), proxy=f"http://{USER}:{SECRET}@{address}")


def test_an_outage_is_retried_and_says_which_end_is_down(proxy, options, caplog):
    down = f"{proxy.scheme}://{USER}:{SECRET}@127.0.0.1:{free_port()}"
    for url, cause in ((proxy.url(), "could not connect"), (down, "reached: connection refused")):
        with BlockingFeed("localhost", free_port(), proxy=url, **options) as feed:
            changes = (event for event in feed.events() if isinstance(event, StateChanged))
            lost = (one.detail for one in changes if one.state is State.DISCONNECTED)
            assert cause in next(lost)
            assert cause in next(lost)
    assert "through" in caplog.text
    assert SECRET not in caplog.text + repr(Proxy.parse(down))


def test_the_environment_counts_only_when_asked_for(proxy, serve, read, monkeypatch):
    def is_carried(**more):
        port = serve(serving(Site(1))).port
        assert read("localhost", port, **more) == [1]
        return proxy.carried("localhost", port)

    monkeypatch.setenv("HTTPS_PROXY", proxy.url())
    assert (is_carried(), is_carried(proxy="env")) == (False, True)
    monkeypatch.setenv("NO_PROXY", "other.test, localhost")
    assert not is_carried(proxy="env")


def test_the_doctor_goes_through_the_proxy(proxy, serve, command):
    feed, web = serve(accepting), serve(answering(), answering(PAGE), answering(FILE))
    call = "doctor", "--port", feed.port, "--web-port", web.port, "--proxy", proxy.url(f"{USER}@")
    result = command(*call)
    assert (result.exit_code, result.stdout.split()[:2]) == (0, ["ok", "proxy"])
    assert "The proxy resolves localhost" in result.stdout
    assert proxy.carried("localhost", feed.port)
    assert proxy.carried("localhost", web.port)
    refused = command(*call, RTRS_PROXY_PASSWORD="wr0ng")
    assert (refused.exit_code, refused.stdout.count("refuses our login")) == (1, 1)


def test_the_doctor_suspects_a_wrong_scheme(proxy, command):
    url, port = f"{'socks5' if proxy.scheme == 'http' else 'http'}://{proxy.address}", free_port()
    ports = "--port", port, "--web-port", port
    result = command("doctor", "--proxy", url, *ports, "--silence-seconds", 0.2)
    assert ("check the scheme" in result.stdout, "failed: proxy;" in result.stderr) == (True, True)


def test_the_doctor_blames_only_a_proxy_that_is_down(command):
    result = command("doctor", "--proxy", f"http://127.0.0.1:{free_port()}")
    assert (result.exit_code, "These checks failed: proxy;" in result.stderr) == (1, True)


@pytest.mark.parametrize(
    ("url", "complaint"),
    [
        (f"http://firm:{SECRET}@127.0.0.1:1", "password in an argument"),
        (f"firm:{SECRET}/x@127.0.0.1:1", "password in an argument"),
        ("https://127.0.0.1:1", "socks5://HOST:PORT"),
        ("http://127.0.0.1:0", "socks5://HOST:PORT"),
        ("http://f%C3%A9@127.0.0.1:1", "ASCII"),
        ("env", "HTTPS_PROXY and ALL_PROXY are not set"),
    ],
)
def test_a_wrong_proxy_is_a_wrong_call(command, url, complaint):
    result = command("tail", "--proxy", url)
    assert (result.exit_code, complaint in result.stderr) == (2, True)


@pytest.mark.parametrize("url", [f"http://a:{SECRET}/@127.0.0.1", f"http://a:{SECRET}[@127.0.0.1"])
def test_a_malformed_url_is_not_quoted(command, url):
    result = command("tail", RTRS_PROXY=url)
    assert (result.exit_code, "percent-encoded" in result.stderr) == (2, True)


def test_a_list_of_hosts_passes_the_unknown_the_dead_and_the_standby(serve, read):
    async def resolver(host, port):
        if host == "gone.test":
            raise OSError("no such name")
        return ["127.0.0.1"]

    standby = serve(refusing(NOT_ACTIVE), names=["east.test"])
    active = serve(serving(Site(2)), names=["west.test"])
    hosts = f"gone.test, dead.test:{free_port()}, east.test:{standby.port}, west.test"
    assert read(hosts, active.port, resolver=resolver) == [1, 2]
    assert len(standby.logins) == 1


@on_both_loops
async def test_the_web_api_moves_to_the_active_host(serve, options):
    heard = []
    standby, active = serve(answering(answer(430))), serve(answering(PAGE, heard=heard))
    async with web_client(options, f"127.0.0.1:{standby.port},localhost", active.port) as web:
        assert len((await web.get_next(1)).records) == 1
    assert heard[0].headers["Host"] == f"localhost:{active.port}"


def test_the_host_that_was_left_for_the_night_is_tried_first_once():
    pacing, hosts = Pacing(30), ["east", "west", "north"]
    pacing.trying("east")
    pacing.trying("west")
    pacing.rest(0)
    assert pacing.order(hosts) == ["west", "north", "east"]
    pacing.trying("west")
    assert pacing.order(hosts) == ["north", "east", "west"]

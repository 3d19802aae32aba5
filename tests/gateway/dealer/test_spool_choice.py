"""Which spool a command uses. TRACE detects no duplicate, so a wrong one doubles a trade."""

import asyncio
import itertools
import socket
from contextlib import closing
from hashlib import sha256

import pytest
import trustme

from gateway.dealer import GatewayError, Login, read_reports, submit
from gateway.dealer.links import mqtt
from gateway.dealer.spool_file import open_spool
from gateway.site.folder import Site
from tests.gateway.dealer.samples import run, statuses
from tests.gateway.dealer.test_sending import count
from tests.gateway.dealer.trace.conftest import firms_site
from tests.gateway.dealer.trace.samples import write_blotter
from tests.support.proxy import Proxy
from tests.support.sites import GatewayProcess, copy_site
from tests.support.trace import PASSWORD

__all__ = ["firms_site"]

_sequences = itertools.count(1)


@pytest.fixture(scope="module")
def gateway(firms_site, tmp_path_factory):
    with GatewayProcess(copy_site(firms_site, tmp_path_factory.mktemp("one") / "site")) as started:
        yield started


class Dealer:
    def __init__(self, gateway, folder, reference):
        self.gateway, self.folder, self.port = gateway, folder, gateway.ports["queue"]
        self.root, self.ca = folder / "rtrs-dealer", gateway.site.ca_file
        self.blotter = write_blotter(folder / "blotter.csv", {"reference": reference})
        self._before = count(gateway, "trace_trades")

    def run(self, *words, host="127.0.0.1", ca=None):
        where = ["--host", host, "--port", self.port, "--ca", ca or self.ca]
        return run(*words, *where, "--user", "CLRG", password=PASSWORD)

    def submit(self, *words, **where):
        """With a number that is new to TRACE, so that only the spool can stop a repeat."""
        return self.run("submit", self.blotter, "--sequence", next(_sequences), *words, **where)

    def bundle(self, *files, name="bundle.pem"):
        path = self.folder / name
        path.write_bytes(trustme.CA().cert_pem.bytes() + b"".join(f.read_bytes() for f in files))
        return path

    def as_released(self, ca):
        """Leave the one spool as release 0.1.0 would have: it is known by its name alone."""
        [spool] = self.root.iterdir()
        (spool / "authorities").unlink()
        digest = sha256(ca.read_bytes()).hexdigest()[:8]
        assert spool.name == f"CLRG@127.0.0.1-{self.port}-{digest}"

    def trades_and_spools(self):
        return count(self.gateway, "trace_trades") - self._before, len(list(self.root.iterdir()))


@pytest.fixture
def dealer(gateway, tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path))
    return Dealer(gateway, tmp_path, sha256(bytes(tmp_path)).hexdigest()[:12].upper() + "R")


@pytest.mark.process
def test_another_spelling_is_refused_until_the_spool_is_moved_or_both_are_listed(dealer):
    first = dealer.submit()
    assert (first.exit_code, "Beginning the spool" in first.stderr) == (0, True)
    for command in (["submit", dealer.blotter], ["replies"], ["image"]):
        refused = dealer.run(*command, host="localhost")
        assert (refused.exit_code, "rtrs-dealer move" in refused.stderr) == (1, True)
    assert dealer.run("move", host="localhost").exit_code == 0
    assert dealer.submit().exit_code == 1
    for host in ("LocalHost.", f"127.0.0.1:{dealer.port},localhost", "127.0.0.1"):
        again = dealer.submit(host=host)
        assert (again.exit_code, "not sent again" in again.stdout) == (0, True)
    assert dealer.trades_and_spools() == (1, 1)


@pytest.mark.process
@pytest.mark.parametrize("released", [False, True])
def test_a_ca_file_may_gain_an_authority(dealer, released):
    assert dealer.submit().exit_code == 0
    if released:
        dealer.as_released(dealer.ca)
    assert dealer.submit(ca=dealer.bundle(dealer.ca)).exit_code == 0
    assert dealer.submit().exit_code == 0
    assert dealer.trades_and_spools() == (1, 1)


@pytest.mark.process
def test_a_released_spool_is_found_by_its_whole_ca_file(dealer):
    bundle = dealer.bundle(dealer.ca)
    assert dealer.submit(ca=bundle).exit_code == 0
    dealer.as_released(bundle)
    assert [dealer.submit(ca=ca).exit_code for ca in (bundle, dealer.ca)] == [0, 0]
    assert dealer.trades_and_spools() == (1, 1)


@pytest.mark.process
def test_a_new_site_at_the_same_address_does_not_inherit_the_spool(dealer):
    old = Site.create(dealer.folder / "old").ca_file
    digest = sha256(old.read_bytes()).hexdigest()[:8]
    folder = dealer.root / f"CLRG@127.0.0.1-{dealer.port}-{digest}"
    with open_spool(folder, f"CLRG@127.0.0.1:{dealer.port}") as spool:
        spool.keep([b"a notice"])
    for ca in (dealer.ca, dealer.bundle(old, dealer.ca)):
        refused = dealer.submit(ca=ca)
        assert (refused.exit_code, "from its authority" in refused.stderr) == (1, True)
    assert "under another authority" in dealer.run("submit", "--spool", folder).stderr
    assert dealer.submit("--spool", dealer.folder / "own").exit_code == 0
    assert dealer.trades_and_spools() == (1, 1)


@pytest.mark.process
def test_what_never_left_for_one_address_goes_to_no_other_and_doubles_nothing(dealer):
    assert dealer.submit(ca=dealer.bundle()).exit_code == 1
    with closing(socket.socket()) as unheard:
        unheard.bind(("127.0.0.1", 0))
        elsewhere = dealer.run("submit", host=f"127.0.0.1:{unheard.getsockname()[1]}")
    assert "never left and are not sent now" in elsewhere.stderr
    assert dealer.run("submit", "--sequence", next(_sequences)).exit_code == 0
    assert dealer.trades_and_spools() == (1, 2)


@pytest.mark.process
def test_a_site_that_hangs_is_passed_over_and_a_bad_certificate_is_named(dealer, monkeypatch):
    monkeypatch.setattr(mqtt, "SITE_SECONDS", 0.5)
    with closing(Proxy(("127.0.0.1", dealer.port))) as hung:
        hung.cut, hosts = True, f"127.0.0.1:{hung.port},127.0.0.1"
        login = Login(hosts, dealer.port, "CLRG", PASSWORD, dealer.ca)

        async def send():
            reports = read_reports(dealer.blotter)
            result = await submit(reports, login, sequence=next(_sequences))
            hung.close()
            return statuses(result.outcomes)

        assert asyncio.run(send()) == ["satisfactory"]
    assert dealer.trades_and_spools() == (1, 1)
    image = dealer.run("image", "--idle-seconds", 0.1, host=hosts)
    assert (image.exit_code, "ACME.GB" in image.stdout) == (0, True)
    own = ("--spool", dealer.folder / "own")
    untrusted = dealer.submit(*own, host="localhost,127.0.0.1", ca=dealer.bundle())
    assert (untrusted.exit_code, "is not trusted" in untrusted.stderr) == (1, True)


def test_two_released_spools_are_neither_merged_nor_moved_by_guess(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path))
    beta, live = (tmp_path / f"rtrs-dealer/1563@{name}-8883" for name in ("localhost", "%3A%3A1"))
    for folder, host in ((beta, "localhost"), (live, "::1")):
        with open_spool(folder, f"1563@{host}:8883") as spool:
            spool.keep([b"a notice"])

    def dealer(*words, user="1563"):
        result = run(*words, "--user", user)
        return result.exit_code, result.stderr

    for host in ("localhost", "[0::1]"):
        assert dealer("submit", "--host", host)[0] == 0
    for command in ("submit", "move"):
        status, said = dealer(command, "--host", "localhost,::1")
        assert (status, str(beta) in said, str(live) in said) == (1, True, True)
    move = ("move", "--host", "127.0.0.1", "--spool")
    assert "is no spool" in dealer(*move, tmp_path / "none")[1]
    assert "belongs to 1563" in dealer(*move, live, user="1511")[1]
    with open_spool(live, "1563@[::1]:8883") as spool:
        assert spool.follower.take()
        assert "end it first" in dealer(*move, live)[1]
    assert dealer(*move, live)[0] == dealer("submit", "--host", "127.0.0.1")[0] == 0


def test_a_list_of_hosts_has_ports_and_ipv6():
    login = Login("east, west:1,::1,[fe80::2]:2,east", 8883, "ABCD", "secret")
    assert str(login) == "ABCD@east:8883,west:1,[::1]:8883,[fe80::2]:2"


@pytest.mark.parametrize("host", ["", "a,", "a:0", "a:x", "a:65536", "a b", "[::1", "mqtts://a"])
def test_a_host_that_is_no_address_is_refused(host):
    with pytest.raises(GatewayError, match="is no address"):
        Login(host, 8883, "ABCD", "secret")

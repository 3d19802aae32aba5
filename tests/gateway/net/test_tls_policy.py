"""Renewal, reload, client certificates and the allow-list, over real TLS."""

import signal
import socket
import ssl
from datetime import UTC, datetime, timedelta

import anyio
import pytest
import trustme
from click.testing import CliRunner
from cryptography import x509

from feedhandler import CertificateError, Feed
from feedhandler.cli import main as rtrs_feed
from feedhandler.transport.connection import client_context
from gateway.base.errors import GatewayError
from gateway.cli.dealer import main as rtrs_dealer
from gateway.net.tls_policy import Admission
from gateway.site.certificates import issue_client, names_in, read_chain
from tests.gateway.cli.conftest import fails, run  # noqa: F401
from tests.support.clients import Wire, plain_socket, read_to_end, sequences, subscriber
from tests.support.participants import Participant
from tests.support.sites import ACCOUNTS, basic_login, wait_for

# ruff: noqa: F811

VENDOR = ("vendor", ACCOUNTS["vendor"][1])
NOW = datetime.now(UTC)
LAPSED = {"not_before": NOW - timedelta(9), "not_after": NOW - timedelta(2)}


def served(gateway, port):
    return x509.load_der_x509_certificate(Wire(gateway, port).socket.getpeercert(True))


def hosts(certificate):
    return {str(name.value) for name in names_in(certificate)} - {"localhost", "127.0.0.1", "::1"}


def test_certificates_and_the_allow_list_change_under_a_subscriber(serve, run, fails):
    gateway = serve()
    site = gateway.site
    listener, dealer = subscriber(gateway), Participant(gateway)
    queue = dealer.connect()

    # From the site's authority, which clients trust already.
    said = run("certificate", "renew", site.folder, "--host", "rtrs.example.com", "--days", 20)
    assert "now serves it" in said
    for port in gateway.ports:
        assert hosts(served(gateway, port)) == {"rtrs.example.com"}
    renewed = served(gateway, "feed")
    assert (renewed.not_valid_after_utc - datetime.now(UTC)).days == 19
    expiry = gateway.metric("rtrs_certificate_expiry_timestamp_seconds", certificate="server")
    assert expiry == renewed.not_valid_after_utc.timestamp()
    assert "The server certificate expires on" in run("status", site.folder)

    # Nothing of a bad set is taken.
    root = trustme.CA()
    intermediate = root.create_child_ca()
    good = intermediate.issue_cert("localhost", "127.0.0.1")
    early = intermediate.issue_cert("localhost", not_before=NOW + timedelta(2))
    lapsed = intermediate.issue_cert("localhost", **LAPSED)

    def install(certificate, key, allow="127.0.0.0/30"):
        chain = b"".join(one.bytes() for one in certificate.cert_chain_pems)
        (site.certs / "own.pem").write_bytes(chain)
        key.private_key_pem.write_to_path(site.certs / "own.key")
        site.settings_file.write_text(
            f'tls.certificate = "certs/own.pem"\ntls.key = "certs/own.key"\n'
            f'listen.allow = ["{allow}"]'
        )

    for *given, cause in (
        (good, lapsed, "must be PEM files that match"),
        (lapsed, lapsed, "expired on"),
        (early, early, "is not valid until"),
        (good, good, "127.0.0.1/8", "no host bits"),
    ):
        install(*given)
        assert cause in fails("reload", site.folder)
        assert served(gateway, "queue") == renewed
    assert gateway.metric("rtrs_reload_failed") == 1
    assert Wire(gateway, "feed", source="127.0.0.9").socket.version()

    # From another authority, through an intermediate that the client has never seen.
    install(good, good)
    gateway.process.send_signal(signal.SIGHUP)
    wait_for(lambda: len(gateway.events("reloaded")) == 2, "the reload")
    gateway.tls = ssl.create_default_context(cadata=root.cert_pem.bytes().decode())
    assert gateway.metric("rtrs_reload_failed") == 0
    assert "127.0.0.0/30" in run("status", site.folder)
    assert "from another authority" in fails("certificate", "renew", site.folder)
    for port in gateway.ports:
        assert read_to_end(plain_socket(gateway, port, source="127.0.0.9")) == b""
    assert (gateway.refusals("address_not_allowed"), gateway.refusals("tls")) == (3, 0)

    queue.put(dealer.report(1))
    assert sequences([listener.line()]) == [1]


def test_renewing_a_stopped_site_keeps_its_names_and_its_files_mode(new_site, run, fails):
    path = new_site.certs / "server.pem"
    run("certificate", "renew", new_site.folder, "--host", "a.example.com", "--host", "192.0.2.1")
    path.chmod(0o640)
    before, files = read_chain(path)[0], set(new_site.certs.iterdir())
    assert "now serves" not in run("certificate", "renew", new_site.folder)
    after = read_chain(path)[0]
    assert after != before and hosts(after) == {"a.example.com", "192.0.2.1"}
    assert after.not_valid_after_utc - after.not_valid_before_utc == timedelta(825)
    assert (path.stat().st_mode & 0o777, set(new_site.certs.iterdir())) == (0o640, files)

    assert "not a host" in fails("certificate", "renew", new_site.folder, "--host", "a:1", status=2)
    assert "No gateway" in fails("reload", new_site.folder)
    assert "exists already" in fails("certificate", "issue", new_site.folder, "x", "--output", path)
    (new_site.certs / "ca.key").unlink()
    assert "ca.key" in fails("certificate", "renew", new_site.folder)
    assert read_chain(path)[0] == after


@pytest.mark.parametrize(
    ("allow", "address", "allowed"),
    [
        ("", "203.0.113.9", True),
        ("192.0.2.0/24", "192.0.2.255", True),
        ("192.0.2.0/24", "192.0.3.0", False),
        ("192.0.2.0/24", "::ffff:192.0.2.7", True),
        ("192.0.2.0/24", "::ffff:192.0.3.7", False),
        ("::ffff:192.0.2.0/120", "192.0.2.7", True),
        ("::/0", "::ffff:192.0.2.7", False),
        ("192.0.2.7, 2001:db8::/32", "2001:db8::1", True),
        ("fe80::/10", "fe80::1%lo", True),
        ("0.0.0.0/0", "::1", False),
    ],
)
def test_the_allow_list(model_site, allow, address, allowed):
    settings = model_site.settings([f"listen.allow={allow}"])
    assert Admission(model_site, settings).allows(address) is allowed


def test_a_client_authority_that_cannot_be_read_stops_the_start(model_site):
    for name in ("nothing.pem", "gateway.toml"):
        with pytest.raises(GatewayError, match=r"tls\.client_ca must name"):
            Admission(model_site, model_site.settings([f"tls.client_ca={name}"]))


@pytest.fixture(scope="module")
def guarded(serve_shared, tmp_path_factory):
    """A gateway with one trade that wants certificates, and files to show it."""
    folder = tmp_path_factory.mktemp("clients")
    partner = trustme.CA().create_child_ca()  # trusted without its root
    partner.cert_pem.write_to_path(folder / "trusted.pem")
    gateway = serve_shared(f"tls.client_ca={folder}/trusted.pem", "web.request_interval_seconds=0")
    site = gateway.site
    (folder / "trusted.pem").write_bytes(partner.cert_pem.bytes() + site.ca_file.read_bytes())
    gateway.process.send_signal(signal.SIGHUP)
    wait_for(lambda: gateway.events("reloaded"), "the reload")
    issue_client(site.certs, "vendor", 30, folder / "ours.pem")
    for name, identity in (
        ("partner", partner.issue_cert("vendor.example.com")),
        ("lapsed", partner.issue_cert("vendor.example.com", **LAPSED)),
        ("foreign", trustme.CA().issue_cert("vendor.example.com")),
    ):
        identity.private_key_and_cert_chain_pem.write_to_path(folder / f"{name}.pem")
    gateway.clients = folder
    gateway.tls = client_context(site.ca_file, folder / "ours.pem")
    dealer = Participant(gateway)
    dealer.connect().put(dealer.report(1))
    return gateway


def first_trade(gateway, transport, certificate):
    async def read():
        async with Feed(
            "127.0.0.1",
            gateway.ports["feed"],
            web_port=gateway.ports["web"] if transport == "web" else None,
            transport=transport,
            user="vendor",
            password=ACCOUNTS["vendor"][1],
            ca=gateway.site.ca_file,
            certificate=certificate and gateway.clients / f"{certificate}.pem",
            pace_seconds=0,
        ) as feed:
            with anyio.fail_after(20):
                return await anext(aiter(feed))

    return anyio.run(read)


REFUSED = [
    (None, "requires a client certificate"),
    ("lapsed", "which has expired"),
    ("foreign", "whose authority it does not know"),
]


@pytest.mark.parametrize("transport", ["socket", "web"])
def test_the_feed_handler_shows_a_certificate_or_is_told_why_it_must(guarded, transport):
    before = guarded.refusals("client_certificate")
    for certificate, cause in REFUSED:
        with pytest.raises(CertificateError, match=cause):
            first_trade(guarded, transport, certificate)
    assert guarded.refusals("client_certificate") == before + 3
    for certificate in ("ours", "partner"):
        assert first_trade(guarded, transport, certificate).sequence == 1


def command(main, gateway, port, user, password, *words):
    connection = ["--host", "127.0.0.1", "--port", gateway.ports[port], "--user", user]
    words = [*words, *connection, "--ca", gateway.site.ca_file]
    return CliRunner().invoke(
        main, map(str, words), env={"RTRS_PASSWORD": password}, catch_exceptions=False
    )


def test_the_dealer_shows_a_certificate_or_is_told_why_it_must(guarded, tmp_path):
    dealer, report = Participant(guarded), tmp_path / "report.mt515"
    report.write_bytes(dealer.report(2))

    def submit(*words):
        words = ("submit", report, "--spool", tmp_path / "spool", *words)
        return command(rtrs_dealer, guarded, "queue", dealer.name, dealer.password, *words)

    for certificate, cause in REFUSED:
        given = ["--certificate", guarded.clients / f"{certificate}.pem"] if certificate else []
        result = submit(*given)
        assert (result.exit_code, cause in result.stderr) == (1, True), result.output
    assert submit("--key", guarded.clients / "ours.pem").exit_code == 2
    assert "its own key" in submit("--certificate", guarded.site.ca_file).stderr
    result = submit("--certificate", guarded.clients / "ours.pem")
    assert result.exit_code == 0 and "satisfactory" in result.stdout


def test_the_doctor_names_a_missing_certificate(guarded):
    words = ("doctor", "--web-port", guarded.ports["web"], "--pace-seconds", 0)
    result = command(rtrs_feed, guarded, "feed", *VENDOR, *words)
    assert result.exit_code == 1 and "requires a client certificate" in result.output
    ours = guarded.clients / "ours.pem"
    result = command(rtrs_feed, guarded, "feed", *VENDOR, *words, "--certificate", ours)
    assert result.exit_code == 0, result.output


def test_only_health_checks_need_no_certificate(guarded, monkeypatch):
    monkeypatch.setattr(guarded, "tls", client_context(guarded.site.ca_file))
    assert [guarded.get(path)[0] for path in ("/healthz", "/readyz")] == [200, 200]
    for path in ("/metrics", "/readyz/../metrics", "/"):
        assert guarded.get(path, basic_login("operator"))[0] == 496


def test_a_client_cannot_pass_for_the_site_nor_the_site_for_a_client(guarded):
    site = guarded.site
    usage = read_chain(guarded.clients / "ours.pem")[0].extensions.get_extension_for_class(
        x509.ExtendedKeyUsage
    )
    assert list(usage.value) == [x509.ExtendedKeyUsageOID.CLIENT_AUTH]
    context = client_context(site.ca_file, site.certs / "server.pem", site.certs / "server.key")
    with (
        socket.create_connection((guarded.host, guarded.ports["feed"]), 20) as plain,
        context.wrap_socket(plain, server_hostname="localhost") as tls,
        pytest.raises(ssl.SSLError, match="UNSUPPORTED_CERTIFICATE"),
    ):
        tls.recv(1)

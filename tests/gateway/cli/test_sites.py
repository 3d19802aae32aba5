"""`init`, `user` and `import`, and what every command has."""

import socket
import ssl
import stat
from importlib.metadata import version
from pathlib import Path

import pytest
from click.testing import CliRunner

from gateway.cli.dealer import main as dealer_main
from gateway.cli.main import main
from gateway.site.folder import Site
from tests.support.clients import answered, queue_client, subscriber, tags
from tests.support.portal import PortalClient
from tests.support.reports import INSTRUCT
from tests.support.sites import FREE_PORTS, GatewayProcess, basic_login

GOOD_ROWS = "cusip,description,coupon,maturity_date\n93974DUH9,RENAMED,5,2029-07-01\n"


def commands(command=main, path=()):
    yield path
    for name, inner in getattr(command, "commands", {}).items():
        yield from commands(inner, (*path, name))


@pytest.mark.parametrize("path", list(commands()), ids=" ".join)
def test_every_command_has_an_example_and_a_version(run, path):
    example = run(*path, "--help").partition("Example:")[2]
    assert " ".join(("rtrs-gateway", *path)) in example
    assert run(*path, "--version") == f"rtrs-gateway, version {version('rtrs-gateway')}\n"


@pytest.mark.process
def test_a_sample_site_at_a_long_path_is_private_and_its_logins_work(run, tmp_path):
    site = Site(tmp_path / ("long name é " * 10) / "site")
    printed = run("init", site.folder, "--sample", "--host", "rtrs.example.com")
    logins = [line.split() for line in printed.partition("PASSWORD\n")[2].splitlines()]
    roles = {"subscriber", "participant", "bureau", "dealer", "regulator", "operator", "firm"}
    assert {role for _, role, _ in logins} == roles

    with GatewayProcess(site) as gateway:
        for name, role, password in logins:
            if role == "subscriber":
                subscriber(gateway, name, password)
            elif role == "operator":
                assert gateway.get("/metrics", basic_login(name, password))[0] == 200
            elif role in ("dealer", "regulator"):
                assert PortalClient(gateway, name, password).get("/portal/password").status == 200
            else:
                queue_client(gateway, name, password)
        assert run("clock", site.folder) == "2026-03-02T09:30:00\n"
        for kind in ("securities", "dealers"):
            assert "Imported" in run(
                "import", site.folder, kind, site.folder / f"sample/{kind}.csv"
            )

        private = [*site.certs.glob("*.key"), *site.data.iterdir()]
        names = {"ca.key", "server.key", "gateway.db", "gateway.db-wal", "admin.sock"}
        assert names <= {path.name for path in private}
        assert {stat.S_IMODE(path.stat().st_mode) for path in private} == {0o600}
        assert stat.S_IMODE(site.data.stat().st_mode) == 0o700

        def connect_as(host):
            with socket.create_connection(("127.0.0.1", gateway.ports["feed"])) as plain:
                gateway.tls.wrap_socket(plain, server_hostname=host).close()

        gateway.tls.verify_flags |= ssl.VERIFY_X509_STRICT
        connect_as("rtrs.example.com")
        with pytest.raises(ssl.SSLCertVerificationError):
            connect_as("other.example.com")


def test_the_sample_blotter_passes_on_a_sample_site(run, tmp_path):
    assert "\n1563      participant" in run("init", tmp_path / "site", "--sample")
    blotter = Path(__file__).parents[3] / "docs/blotter.csv"
    check = ["check", str(blotter), "--site", str(tmp_path / "site"), "--at", "2026-03-02T09:30:00"]
    result = CliRunner().invoke(dealer_main, check)
    assert result.exit_code == 0, result.output
    assert [line.split()[:1] for line in result.output.splitlines()].count(["satisfactory"]) == 5


def test_init_overwrites_nothing_and_leaves_nothing_when_it_fails(fails, new_site, tmp_path):
    before = new_site.ca_file.read_bytes()
    assert "exists already" in fails("init", new_site.folder)
    assert new_site.ca_file.read_bytes() == before
    assert "no port" in fails("init", tmp_path / "new", "--host", "example.com:7001", status=2)
    assert not (tmp_path / "new").exists()
    assert "Not a directory" in fails("init", new_site.ca_file)
    assert "too long" in fails("init", tmp_path / ("x" * 300))


def test_a_folder_that_is_no_site_is_named(fails, tmp_path):
    for command in (["serve"], ["clock"], ["user", "list"]):
        assert "rtrs-gateway init" in fails(*command, tmp_path)
        assert "too long" in fails(*command, tmp_path / ("x" * 300))


def test_a_damaged_store_is_named(fails, new_site):
    new_site.store_file.write_bytes(b"not a database" * 100)
    assert "damaged" in fails("user", "list", new_site.folder)
    assert "damaged" in fails("serve", new_site.folder, *FREE_PORTS)


@pytest.mark.parametrize("running", [False, True], ids=["stopped", "running"])
def test_users_and_imports_work_either_way_and_start_no_clock(
    run, fails, new_site, serve, tmp_path, running
):
    folder, file = new_site.folder, tmp_path / "file"
    gateway = running and serve()
    add = ("user", "add", folder)
    run(*add, "piped", "--role", "subscriber", "--password-stdin", input=b"\xef\xbb\xbfone\r\n")
    run(*add, "env", "--role", "subscriber", env={"RTRS_PASSWORD": "two"})
    file.write_text("three\n")
    run("user", "passwd", folder, "vendor", "--password-file", file)
    run("user", "disable", folder, "other")
    assert "exists already" in fails(*add, "env", "--role", "operator", "--password-file", file)
    listed = [line.split()[:3] for line in run("user", "list", folder).splitlines()]
    assert ["other", "subscriber", "disabled"] in listed
    assert ["env", "subscriber", "enabled"] in listed

    # More rows than are staged at a time, so that some are on disk before the fault is found.
    symbols = [
        f"A{a}{b}" for a in "ABCDEFGHIJKLMNOPQRSTUVWXYZ" for b in "ABCDEFGHIJKLMNOPQRSTUVWXYZ"
    ]
    rows = ["symbol,participant", "ABCD,1511", *(f"{one},1511" for one in symbols), "BAD,x"]
    file.write_text("\n".join(rows))
    sentence = fails("import", folder, "dealers", file)
    assert f"row {len(rows)}" in sentence
    assert "participant" in sentence
    file.write_text(GOOD_ROWS)
    assert run("import", folder, "securities", file) == "Imported 1 row of securities.\n"

    # A clock started by those commands would be the real one, or later than this.
    gateway = gateway or serve()
    assert run("clock", folder) == "2026-03-02T09:30:00\n"
    feeds = [
        subscriber(gateway, *one) for one in (("piped", "one"), ("env", "two"), ("vendor", "three"))
    ]
    dealer = queue_client(gateway, subscribe=1)
    dealer.put(INSTRUCT)
    assert answered(dealer.take()) == ["MSG0001"]
    assert [tags(feed.line())[8] for feed in feeds] == ["RENAMED"] * 3


@pytest.mark.parametrize(
    ("name", "role", "password", "status", "cause"),
    [
        ("15", "participant", b"secret", 2, "four-digit"),
        ("a,b", "subscriber", b"secret", 2, "letters, digits"),
        ("1600", "participant", b"thirteen-long", 1, "1 to 12"),
        ("1600", "participant", b"a blank", 1, "no blank"),
        ("new", "subscriber", b"secret ", 1, "no blank at either end"),
        ("new", "subscriber", b"", 1, "first line"),
        ("new", "subscriber", b"secret\x81", 1, "not UTF-8"),
        ("new", "king", b"secret", 2, "'subscriber'"),
    ],
)
def test_a_bad_account_is_refused(fails, new_site, name, role, password, status, cause):
    arguments = ("user", "add", new_site.folder, name, "--role", role, "--password-stdin")
    assert cause in fails(*arguments, input=password + b"\n", status=status)


def test_user_commands_say_what_is_missing(fails, new_site):
    for command in ("passwd", "disable", "enable"):
        assert "There is no account nobody" in fails("user", command, new_site.folder, "nobody")
    assert "RTRS_PASSWORD" in fails("user", "passwd", new_site.folder, "vendor", status=2)

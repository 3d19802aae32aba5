"""Flags, then RTRS_ variables, then the --config file."""

from datetime import date

import click
import pytest
from click.testing import CliRunner

from feedhandler.cli import main
from feedhandler.cli.options import connection_options
from feedhandler.cli.settings import Configurable
from tests.feedhandler.proxies import free_port
from tests.feedhandler.recovery.model import Site
from tests.feedhandler.server import PASSWORD, serving

REQUIRED = 'host = "localhost"\nuser = "vendor"\npassword_file = "password"\n'


@pytest.fixture
def settle(tmp_path):
    """Return the settings that a call comes to, or else its complaint."""
    (tmp_path / "password").write_text("from the file\n")

    def run(text, *flags, encoding="utf-8", **variables):
        found = []
        probe = click.command(cls=Configurable)(
            connection_options(lambda connection: found.append(connection))
        )
        (path := tmp_path / "feed.toml").write_text(text, encoding)
        result = CliRunner().invoke(probe, ["--config", str(path), *flags], env=variables)
        assert result.exit_code == (0 if found else 2), result.output
        return found[0] if found else result.stderr

    return run


def test_a_flag_outranks_a_variable_which_outranks_the_file(settle):
    text = REQUIRED + 'port = 1\nweb-port = 1\nretry_seconds = 1\nkey = "no such file"\n'
    assert "key in the --config file" in settle(text)
    text = text.replace("key", "# key")
    found = settle(text, "--port", "3", RTRS_PORT="2", RTRS_WEB_PORT="2")
    assert (found.port, found.web_port, found.retry_seconds, found.pace_seconds) == (3, 2, 1, 5)
    assert found.password() == "from the file"
    assert settle(text, RTRS_PASSWORD="from the variable").password == "from the variable"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_lists_and_dates(settle, encoding):
    text = REQUIRED.replace('"localhost"', '["east:7002", "[::1]"]') + "holiday = [2026-03-02]"
    found = settle(text.replace("\n", "\r\n"), encoding=encoding)
    assert (found.host, found.web_host) == ("east:7002,[::1]", "east,::1")
    assert not found.calendar.is_business_day(date(2026, 3, 2))


@pytest.mark.parametrize(
    ("line", "complaint"),
    [
        ("web_prot = 443", "write web_port"),
        ("[connection]", "under no heading"),
        ('password = "hunter2"', "password_file"),
        ("proxy = http://firm:hunter2@127.0.0.1", "line 4"),
        ('port = "7001"', "whole number"),
        ("port = true", "whole number"),
        ("port = 7001.5", "whole number"),
        ("port = 70000", "port in the --config file"),
        ("retry_seconds = nan", "retry_seconds in the --config file"),
        ('live_first = "no"', "true or false"),
        ("web_port = 1\nweb-port = 2", "twice"),
        pytest.param("#" * 70_000, "65,536 bytes", id="long"),
    ],
)
def test_a_mistake_in_the_file_is_named(settle, line, complaint):
    said = settle(REQUIRED + line)
    assert complaint in said
    assert "hunter2" not in said


def test_a_bad_variable_is_named(settle):
    assert "RTRS_WEB_PORT" in settle(REQUIRED, RTRS_WEB_PORT="https")


def test_tail_needs_no_flag_and_passes_over_what_is_for_sync(serve, ca, tmp_path):
    site, path = Site(2), tmp_path / "feed.toml"
    port, closed = serve(serving(site)).port, free_port()
    path.write_text(f'user = "vendor"\nport = {port}\nweb_port = {closed}\nmetrics_port = 9100')
    variables = {"CONFIG": path, "HOST": "localhost", "CA": ca, "PASSWORD": PASSWORD}
    result = CliRunner().invoke(
        main,
        ["tail", "--until-close", "--format", "wire"],
        env={f"RTRS_{name}": str(value) for name, value in variables.items()},
    )
    assert (result.exit_code, result.stdout_bytes.splitlines()) == (0, site.log)

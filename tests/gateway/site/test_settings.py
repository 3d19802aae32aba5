import re
from datetime import date
from decimal import Decimal

import pytest

from gateway.base.errors import GatewayError
from gateway.site.settings import Settings, load_settings

TEXT = "[feed]  # café\nport = 7002\n\n[calendar]\nclosed = [2026-03-03]\n"


@pytest.fixture
def load(tmp_path):
    def load(data, *overrides):
        (tmp_path / "gateway.toml").write_bytes(data)
        return load_settings(tmp_path / "gateway.toml", overrides)

    return load


def test_the_values_shown_in_a_new_file_are_the_defaults(load, new_site):
    uncommented, count = re.subn(r"(?m)^# (\w+ = )", r"\1", new_site.settings_file.read_text())
    assert count >= 10
    assert load(uncommented.encode()) == Settings()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
def test_the_file_may_be_saved_as_editors_save_it(load, encoding, ending):
    settings = load(f"# café\n{TEXT}".replace("\n", ending).encode(encoding))
    assert (settings.feed.port, settings.calendar.closed) == (7002, (date(2026, 3, 3),))


def test_set_overrides_the_file_with_values_of_every_kind(load):
    overrides = ("feed.port = 1", "site.beta=true", "rules.min_price=0.1", "feed.version=1.30")
    settings = load(TEXT.encode(), *overrides, "calendar.closed=2026-03-04, 2026-03-05")
    assert (settings.feed.port, settings.feed.version, settings.site.beta) == (1, "1.30", True)
    assert settings.rules.min_price == Decimal("0.1")
    assert settings.calendar.closed == (date(2026, 3, 4), date(2026, 3, 5))


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"port = 1", "There is no setting port"),
        (b"[feed]\nport = 70000", "feed.port cannot be 70000"),
        (b"[feed]\nheartbeat_seconds = nan", "feed.heartbeat_seconds cannot be nan"),
        (b"[feed]\nversion = 1.10", 'as text, such as "1.10"'),
        (b'[feed]\nversion = "1.10\\n"', 'as text, such as "1.10"'),
        (b'[listen]\nhost = ""', "give a name or address"),
        (b'[site]\nactive = "no"', "site.active cannot be 'no'"),
        (b"[rules]\nmin_price = 300", "rules.min_price is above rules.max_price"),
        (b"[rules]\nmax_price = inf", "rules.max_price cannot be inf"),
        (b'[rules]\ncodes = {N913 = "N914"}', "rules.codes can replace only"),
        (b'[rules]\ncodes = {QZ04 = "Q55D"}', "gives Q55D two meanings"),
        (b'[rules]\ncodes = {QZ03 = "Q56H", QZ04 = "Q56H"}', "gives Q56H two meanings"),
        (b"[feed]\nport 1", "at line 2"),
        ("[feed]\nport =\xa01".encode(), "no-break spaces"),
        (b"# caf\x81", "save it as UTF-8"),
    ],
)
def test_a_bad_file_is_refused_with_its_cause(load, data, cause):
    with pytest.raises(GatewayError, match=re.escape(cause)):
        load(data)

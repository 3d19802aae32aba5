"""The files in deploy/, against the programs that they describe."""

import re
import ssl
import subprocess
import urllib.request
from datetime import UTC, datetime
from pathlib import Path

import pytest
from prometheus_client.parser import text_string_to_metric_families

from feedhandler.sinks.metrics import serving_lag
from feedhandler.sinks.publisher import Publisher
from feedhandler.sync.freshness import Freshness
from feedhandler.sync.metrics import serving_metrics
from feedhandler.sync.progress import Figures
from gateway.dealer.watch.metrics import Metrics
from gateway.site.certificates import names_in, read_chain
from tests.gateway.server.relay.samples import following
from tests.support.clients import subscriber
from tests.support.forwarding import ForwardProcess, to_gateway
from tests.support.nats import Nats, own_address
from tests.support.participants import Participant
from tests.support.ports import free_ports
from tests.support.sites import basic_login, copy_site, wait_for

ROOT = Path(__file__).parents[4]
ALERTS = (ROOT / "deploy/prometheus/alerts.yml").read_text()


def samples_in(text):
    return [one for family in text_string_to_metric_families(text) for one in family.samples]


def test_every_series_that_an_alert_names_exists(serve, model_site, tmp_path):
    with Nats(tmp_path / "nats", count=1) as nats:
        nowhere = own_address()  # the bridge has its metric whether or not a broker answers
        bridge = [f"bridge.host={nowhere}", f"bridge.port={free_ports(1, nowhere)[0]}"]
        mail = [f"mail.host={nowhere}", "mail.sender=rtrs@site.example"]  # no dealer has an address
        site = serve(*nats.settings(), *bridge, *mail, "bridge.accounts=1511")
        wait_for(site.is_ready, "the site to be active")
        dealer = Participant(site)
        dealer.connect().put(dealer.report(1))
        subscriber(site)
        with following(copy_site(model_site, tmp_path / "relay"), site.ports) as relay:
            pages = [one.get("/metrics", basic_login("operator"))[1] for one in (site, relay)]
        with ForwardProcess(copy_site(model_site, tmp_path / "forward"), *to_gateway(site)) as one:
            pages.append(one.get("/metrics", basic_login("operator"))[1])
        site.kill()
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    for serving in (
        serving_metrics(
            Figures(freshness=Freshness(current_until=datetime.now(UTC))), "127.0.0.1", 0
        ),
        Metrics().served("127.0.0.1", 0),
        serving_lag(Publisher(tmp_path / "none.db", None), "127.0.0.1", 0),
    ):
        with serving as port, opener.open(f"http://127.0.0.1:{port}/metrics", timeout=20) as answer:
            pages.append(answer.read().decode())
    samples = [one for page in pages for one in samples_in(page)]

    selectors = re.findall(r'\b(rtrs_\w+)(?:\{(\w+)=~?"([^"]+)"\})?', ALERTS)
    assert len(selectors) > 30
    for name, label, values in selectors:
        found = {one.labels.get(label, "") for one in samples if one.name == name}
        assert set(values.split("|")) - {"playback"} <= found, name


def test_every_alert_has_a_test_and_a_cure():
    alerts = set(re.findall(r"alert: (\w+)", ALERTS))
    for path in ("deploy/prometheus/alerts.test.yml", "docs/operating/operations.md"):
        assert set(re.findall(r"\bRtrs[A-Z]\w+", (ROOT / path).read_text())) == alerts, path


@pytest.mark.process
def test_the_nodes_secrets_are_private_and_a_second_run_only_renews(tmp_path):
    def make(*names):
        command = [ROOT / "deploy/nats/make-secrets", tmp_path, *names]
        status = subprocess.run(command, capture_output=True).returncode
        return status, {path.name: path.read_bytes() for path in tmp_path.iterdir()}

    assert make("nats1,DNS:other") == (2, {})
    (_, first), (status, second) = make("nats1"), make("nats1", "192.0.2.1", "2001:db8::1")
    assert (status, [name for name in second if first[name] != second[name]]) == (0, ["node.pem"])
    assert not any(path.stat().st_mode & 0o077 for path in tmp_path.iterdir())
    (node,), (authority,) = read_chain(tmp_path / "node.pem"), read_chain(tmp_path / "ca.pem")
    node.verify_directly_issued_by(authority)
    assert [str(one.value) for one in names_in(node)] == ["nats1", "192.0.2.1", "2001:db8::1"]
    ssl.create_default_context().load_cert_chain(tmp_path / "node.pem", tmp_path / "node.key")

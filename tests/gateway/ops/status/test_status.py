import json
import time
from datetime import timedelta

import pytest
from msgspec.structs import replace
from prometheus_client import generate_latest

from gateway.core.policy import RttmSettings
from gateway.ops.spools import stopped_state
from gateway.ops.status.collect import of_stopped
from gateway.ops.status.findings import with_findings
from gateway.ops.status.gauges import StatusGauges
from gateway.ops.status.report import ClusterState, DiskState, PasswordState, SubscriberState
from gateway.ops.status.screen import screen
from gateway.site.settings import Settings, SiteSettings
from tests.gateway.cli.conftest import run  # noqa: F401
from tests.support.clients import subscriber
from tests.support.participants import Participant
from tests.support.sites import wait_for

# ruff: noqa: F811


def test_status_and_metrics_follow_a_site_through_its_day_and_a_crash(serve, run):
    gateway = serve()
    folder, dealer = gateway.site.folder, Participant(gateway)
    queue = dealer.connect()
    queue.put(*dealer.reports(range(300)))
    # Its snapshots fill the socket, so the live lines that follow cannot be written.
    stuck = subscriber(gateway, "other", receive_bytes=4096).send(*["1=S,300=1,301=300"] * 400)
    assert stuck.line().endswith("BEGIN SNAPSHOT")
    keeping_up = subscriber(gateway)
    sent = 300

    def falls_behind():
        nonlocal sent
        queue.put(dealer.report(sent))
        sent += 1
        keeping_up.line()
        return gateway.metric("rtrs_subscriber_lag_lines", user="other") >= 5

    wait_for(falls_behind, "the socket to fill")
    wait_for(lambda: not gateway.metric("rtrs_subscriber_lag_lines", user="vendor"), "its ACK")
    site = json.loads(run("status", folder, "--json"))
    assert (site["mode"], site["role"], site["ready"]) == ("single", "active", True)
    assert (site["clock"], site["time"]) == ("simulated", "2026-03-02T09:30:00")
    assert site["day"] == {"business_date": "2026-03-02", "closed": False, "last_sequence": sent}
    assert (site["ports"], site["replies_waiting"]) == (gateway.ports, {dealer.name: sent})
    lagging = [(one["user"], one["lag_lines"] > 0) for one in site["subscribers"]]
    assert lagging == [("other", True), ("vendor", False)]
    files = [gateway.site.data / f"gateway.db{end}" for end in ("", "-wal", "-batches")]
    assert site["disk"]["store_bytes"] >= sum(file.stat().st_size for file in files)
    assert gateway.metric("rtrs_last_sequence") == sent
    expiry = gateway.metric("rtrs_password_expiry_timestamp_seconds", user="vendor")
    assert expiry - time.time() == pytest.approx(365 * 86_400, abs=3600)

    gateway.move_clock("2026-03-02T22:00:00")
    queue.put(dealer.report(sent))
    assert (gateway.metric("rtrs_reports_pended"), gateway.metric("rtrs_day_open")) == (1, 0)
    assert gateway.metric("rtrs_last_backup_timestamp_seconds") == 0
    run("backup", folder, folder.with_suffix(".zip"))
    assert 0 <= time.time() - gateway.metric("rtrs_last_backup_timestamp_seconds") < 60
    shown = run("status", folder)
    assert "active: ready" in shown and "vendor at 127.0.0.1, lag 0" in shown

    gateway.kill()
    stopped = run("status", folder, status=1).stdout
    assert "stopped: no gateway is serving it" in stopped
    for fact in (f"2026-03-02, closed, last sequence {sent:,}", "1 pended", "2026-03-02 22:00:00"):
        assert fact in shown and fact in stopped


def test_a_site_says_if_anyone_may_send_qsr_trades_and_takedowns(serve, run):
    gateway = serve()
    folder = gateway.site.folder
    (warning,) = json.loads(run("status", folder, "--json"))["warnings"]
    assert "QSR trades and takedowns" in warning and "rttm.unilateral_submitters" in warning
    assert warning in run("status", folder)
    wait_for(lambda: gateway.events(warning), "the warning in the log")
    assert gateway.stop() == 0

    serve("rttm.unilateral_submitters=1563")
    assert json.loads(run("status", folder, "--json"))["warnings"] == []


def test_a_relay_takes_no_reports_and_is_not_warned_of_them(healthy):
    relay = replace(healthy, mode="relay", ports={"feed": 7001, "web": 7443})
    assert with_findings(relay, Settings()).warnings == []


@pytest.fixture(scope="module")
def healthy(model_site):
    stopped = of_stopped(model_site, stopped_state)
    return replace(
        stopped,
        role="active",
        ready=True,
        why_not_ready=None,
        started_at=stopped.taken_at,
        disk=disk(2**39),
        problems=[],
    )


def disk(free_bytes):
    return DiskState(store_bytes=1, free_bytes=free_bytes, size_bytes=2**40)


def cluster(in_touch):
    return ClusterState(name="a", active_site=None, standbys=[], in_touch=in_touch, lag_records=0)


def test_what_is_a_problem_and_what_only_a_warning(healthy):
    now, server = healthy.taken_at, healthy.certificates[0]
    approved = Settings(rttm=RttmSettings(unilateral_submitters=("1563",)))
    for change, problems, warnings in (
        ({}, 0, 0),
        ({"role": "inactive", "ready": False}, 1, 0),
        ({"role": "standby", "ready": False, "cluster": cluster(True)}, 0, 0),
        ({"role": "standby", "ready": False, "cluster": cluster(False)}, 1, 0),
        ({"cluster": cluster(True)}, 0, 1),
        ({"fault": "the store cannot be written"}, 1, 0),
        ({"bridge_connected": False}, 1, 0),
        ({"role": "standby", "cluster": cluster(True), "bridge_connected": False}, 0, 0),
        ({"busy_seconds": 11}, 1, 0),
        ({"disk": None, "reports_pended": None}, 1, 0),
        ({"disk": disk(0)}, 1, 0),
        ({"disk": disk(2**36)}, 0, 1),
        ({"certificates": [replace(server, expires_at=now)]}, 1, 0),
        ({"certificates": [replace(server, expires_at=now + timedelta(29))]}, 0, 1),
        ({"passwords": [PasswordState(user="a", expires_at=now + timedelta(13))]}, 0, 1),
        ({"replies_waiting": {"1563": 1_000_000, "1511": 500_001, "SB01": 9}}, 1, 1),
    ):
        found = with_findings(replace(healthy, **change), approved)
        assert (len(found.problems), len(found.warnings)) == (problems, warnings), change
        assert screen(found).count("PROBLEM") == problems
    on_purpose = Settings(site=SiteSettings(active=False))
    assert not with_findings(replace(healthy, role="inactive", ready=False), on_purpose).problems


def test_thousands_of_subscribers_make_one_screen_and_twenty_series(healthy):
    crowd = [
        SubscriberState(user=f"u{n // 2}", address="::1", lag_lines=5000 - n) for n in range(5000)
    ]
    snapshot = replace(healthy, subscribers=crowd)
    text = generate_latest(StatusGauges(snapshot, Settings().limits)).decode()
    assert text.count("rtrs_subscriber_lag_lines{") == 20
    assert 'rtrs_subscriber_lag_lines{user="u0"} 5000.0' in text
    assert "and 4,995 more" in screen(snapshot) and screen(snapshot).count("\n") < 24

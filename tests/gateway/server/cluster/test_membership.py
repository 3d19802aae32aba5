"""Joining, handing over and leaving, with real gateway processes."""

import json
import socket
import threading
from contextlib import ExitStack, suppress
from random import Random

import pytest

from gateway.core.reference import Dealer
from gateway.ops.status.findings import settings_warnings
from gateway.server.admin import ReadStatus
from gateway.server.commands import import_records, statuses_after
from gateway.site.folder import Site
from gateway.site.settings import Settings
from protocol import mqtt
from protocol.iso15022 import decode_mt509
from tests.support.clients import FeedClient, QueueClient, subscriber, tags
from tests.support.participants import Participant
from tests.support.rig import codes, contents
from tests.support.sites import (
    FREE_PORTS,
    MONDAY,
    GatewayProcess,
    copy_site,
    gateway_command,
    settled,
    wait_for,
)

GET_NEXT = "/rtrssubscriptionwebservice/api/Subscription.GetNext?beginsequence=0"


@pytest.fixture
def join(model_site, tmp_path, clustered):
    def join(name, *settings, site=None):
        site = site or copy_site(model_site, tmp_path / name)
        gateway = GatewayProcess(site, *clustered, f"cluster.name={name}", *settings)
        started.append(stack.enter_context(gateway))
        return gateway

    started = []
    with ExitStack() as stack:
        yield join
    assert [fault for gateway in started for fault in gateway.faults()] == []


def refusal(*arguments, **options):
    result = gateway_command(*arguments, **options)
    assert result.returncode == 1, result.stderr
    assert "Traceback" not in result.stderr
    return result.stderr.splitlines()[-1]


def refusal_to_serve(site, *settings, clock=("--clock", MONDAY)):
    options = [word for setting in settings for word in ("--set", setting)]
    return refusal("serve", site.folder, *clock, *FREE_PORTS, *options)


def test_a_site_warns_of_another_with_its_name(join):
    east = join("east", "cluster.lease_seconds=2")
    join("twin", "cluster.name=east", "cluster.lease_seconds=2")
    (warning,) = wait_for(lambda: east.events("another site has this name"), "the warning")
    assert (warning["site"], warning["cure"]) == ("east", "change cluster.name")


def test_all_that_a_site_knows_goes_with_a_handover(join):
    east = join("east")
    assert "No standby is ready" in refusal("handover", east.site.folder)
    west = join("west")
    assert FeedClient(west).line().endswith("DATA CENTER NOT ACTIVE")
    assert (west.get(GET_NEXT)[0], west.get("/readyz")) == (430, (503, "the site is a standby\n"))
    dealer = Participant(east)  # its account and its dealer are added now
    refused = QueueClient(west).log_in(dealer.name, dealer.password)
    assert refused is mqtt.ConnectCode.SERVER_UNAVAILABLE
    assert "standby: use east" in refusal("user", "disable", west.site.folder, "vendor")

    watcher = subscriber(east)
    queue = dealer.connect(subscribe=1)
    queue.put(dealer.report(1))
    (consumed,) = queue.take()
    queue.put(dealer.report(2))
    wait_for(lambda: east.metric("rtrs_cluster_standbys") == 1, "west to be ready")
    (leader,), (standby,) = (statuses_after(one.site, ReadStatus()) for one in (east, west))
    assert (leader.role, leader.cluster.standbys) == ("active", ["west"])
    assert leader.warnings == list(settings_warnings(Settings(), {"queue", "feed"}))
    assert (standby.role, standby.cluster.active_site, standby.problems) == ("standby", "east", [])
    assert "name west" in refusal("handover", east.site.folder, "--to", "north")
    moved = gateway_command("handover", east.site.folder, "--to", "west")
    assert moved.stdout == "west is now the active site.\n"
    *published, farewell = watcher.rest()
    assert (len(published), tags(farewell)[1]) == (2, "X")

    wait_for(west.is_ready, "west to be active")
    assert not east.is_ready()
    assert east.metric("rtrs_cluster_standbys") == 0
    dealer.gateway = west
    queue = dealer.connect(subscribe=1)
    queue.put(dealer.report(1), dealer.report(3))
    waiting, repeated, new = queue.take(3)
    assert (decode_mt509(waiting).xref, repeated, codes(decode_mt509(new))) == (
        "XREF00002",
        consumed,
        [],
    )
    lines = subscriber(west).snapshot(1, 9)[1:-1]
    assert (lines[:2], len(lines)) == (published, 3)

    # A site that is stopped hands over too, long before its lease would have run out.
    assert west.stop() == 0
    wait_for(east.is_ready, "east to be active", 20)
    assert subscriber(east).snapshot(1, 9)[1:-1] == lines


def test_a_site_joins_from_a_copy_and_the_tail_of_a_bounded_stream(
    join, clustered, model_site, tmp_path
):
    def fill(gateway, start):
        import_records(gateway.site, map(incompressible, range(start, start + 500)))

    east = join("east", "cluster.stream_bytes=1048576")
    for start in (0, 500, 1000):  # each batch is several messages, and together they overflow
        fill(east, start)
    assert east.stop() == 0
    copy = copy_site(east.site, tmp_path / "west")
    east.start()
    fill(east, 1500)

    too_old = copy_site(model_site, tmp_path / "north")
    assert "restore a backup" in refusal_to_serve(too_old, *clustered)
    west = join("west", "site.active=false", site=copy)
    assert east.stop() == 0
    settled(east.site.store_file)
    wait_for(lambda: contents(west.site.store_file) == contents(east.site.store_file), "west")
    assert len(contents(west.site.store_file)["reference"]) > 2000
    assert not west.is_ready()


def incompressible(number):
    return Dealer(f"D{number}", "1563", name=Random(number).randbytes(600).hex())


def test_a_clusters_site_changes_in_no_other_way_until_it_leaves(join, clustered, tmp_path):
    east = join("east")
    outsider = Site.create(tmp_path / "outsider")
    assert "another site's" in refusal_to_serve(outsider, *clustered)
    assert "is using" in refusal("leave", east.site.folder, "--yes")
    assert east.stop() == 0
    assert "active site" in refusal("user", "disable", east.site.folder, "vendor")
    assert "set cluster.servers" in refusal_to_serve(east.site)
    assert "simulated clock" in refusal_to_serve(east.site, *clustered, clock=())

    # If the stream is lost, a site cannot tell whether another had seen more of it.
    anew = join("east", "cluster.stream=ANEW", site=east.site)
    assert anew.get("/readyz") == (503, "the site is a standby that does not match the journal\n")
    assert anew.stop() == 0
    assert gateway_command("leave", east.site.folder, "--yes").returncode == 0
    assert "for `resume`" in anew.start().get("/readyz")[1]
    assert anew.stop() == 0
    assert gateway_command("resume", east.site.folder, "--reopen", "2026-03-02").returncode == 0
    wait_for(anew.start().is_ready, "the site to found a new stream")


def test_a_wrong_login_or_authority_is_named_without_the_password(new_site, nats, clustered):
    (new_site.folder / "wrong").write_text("wr0ng-secret\n")
    assert "refuses our login" in refusal_to_serve(
        new_site, *clustered, "cluster.password_file=wrong"
    )
    assert "check cluster.ca" in refusal_to_serve(new_site, *clustered, "cluster.ca=certs/ca.pem")
    host, port = nats.nodes[0].address
    in_url = (
        f"cluster.servers=tls://rtrs:wr0ng-secret@{host}:{port}",
        f"cluster.ca={nats.ca_file}",
    )
    assert refusal_to_serve(new_site, *in_url).startswith(
        f"Error: The NATS server {host}:{port} refuses"
    )


@pytest.mark.process
def test_a_server_that_is_too_old_is_refused_by_name(new_site):
    def answer():
        with suppress(OSError), listener.accept()[0] as connection:
            connection.sendall(f"INFO {json.dumps({'version': '2.9.10'})}\r\n".encode())
            for line in connection.makefile("rb"):
                if line == b"PING\r\n":
                    connection.sendall(b"PONG\r\n")

    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=answer, daemon=True).start()
        address = f"127.0.0.1:{listener.getsockname()[1]}"
        sentence = refusal_to_serve(new_site, f"cluster.servers=nats://{address}")
    assert f"{address} is version 2.9.10" in sentence
    assert "2.10.27 or later" in sentence

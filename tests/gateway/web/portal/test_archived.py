"""`archive` on a running site, as the portal's users see it."""

import pytest

from tests.gateway.web.portal.trading import CUSIP, page_of, rows
from tests.support.clients import queue_client
from tests.support.portal import PortalClient, table
from tests.support.rig import mt515
from tests.support.sites import gateway_command, wait_for

pytestmark = pytest.mark.process


def test_pages_read_the_archive_or_name_its_file(serve_portal, tmp_path):
    gateway = serve_portal()
    dealer = queue_client(gateway, subscribe=1)
    for day, xref in (("02", "KEPT"), ("03", "LOST")):
        gateway.move_clock(f"2026-03-{day}T09:30:00")
        dealer.put(mt515(xref=xref, cusip=CUSIP))
        dealer.take(1)
    wait_for(lambda: not gateway.metric("rtrs_replies_waiting", account="1563"), "the acks")
    gateway.move_clock("2026-03-11T09:30:00")
    regulator, participant = (PortalClient(gateway, user) for user in ("regulator", "1563"))
    kept = f"/portal/audit.csv?number={page_of(gateway, 'KEPT').split('/')[-1]}"
    trail, page = table(regulator, kept), participant.get(page_of(gateway, "KEPT")).text

    done = gateway_command(
        "archive", gateway.site.folder, "--before", "2026-03-11", "--to", tmp_path
    )
    assert done.returncode == 0, done.stderr
    wait_for(lambda: not rows(gateway, "SELECT id FROM journal"), "the commit")
    (lost,) = tmp_path.glob("journal-2026-03-03-*")
    lost.unlink()

    assert trail and table(regulator, kept) == trail
    assert participant.get(page_of(gateway, "KEPT")).text == page
    for client, path, status in (
        (regulator, "/portal/audit", 503),
        (regulator, "/portal/audit.csv", 503),
        (participant, page_of(gateway, "LOST"), 200),
    ):
        answer = client.get(path)
        assert answer.status == status
        assert lost.name in answer.text and str(tmp_path) not in answer.html

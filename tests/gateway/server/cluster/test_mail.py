"""The outbox goes with the active role."""

import asyncio

import pytest

from gateway.core import inputs
from gateway.engine.payloads import make_report
from tests.gateway.server.cluster.conftest import until
from tests.support.reports import INSTRUCT, PASSWORD
from tests.support.smtp import ABCD, MAILED_DEALERS, SmtpServer


def sample(gateway, name):
    return gateway.metrics.registry.get_sample_value(name)


@pytest.mark.asyncio
async def test_a_standby_sends_nothing_until_it_takes_over_and_then_the_same_mail(
    stack, start, tmp_path
):
    smtp = stack.enter_context(SmtpServer(tmp_path)).listen()
    smtp.silent.add(ABCD)
    east = await start("east", *smtp.settings)
    await until(lambda: east.site_status.active)
    west = await start("west", *smtp.settings)
    for given in (
        inputs.BeginImport(),
        inputs.StageReference(dealers=list(MAILED_DEALERS)),
        inputs.CompleteImport(),
        make_report("1563", PASSWORD.encode(), INSTRUCT, 16_384),
    ):
        await east.sequencer.execute(given)
    await until(lambda: smtp.mails and sample(west, "rtrs_mail_waiting") == 1)
    await until(lambda: sample(east, "rtrs_cluster_standbys") == 1)
    assert smtp.connections == 1

    smtp.silent.clear()
    assert await asyncio.wait_for(east.mode.hand_over("west"), 30) == "west"
    await until(lambda: sample(east, "rtrs_mail_waiting") == sample(west, "rtrs_mail_waiting") == 0)
    first, again = smtp.to(ABCD)
    assert first.as_bytes() == again.as_bytes()
    assert [sample(site, "rtrs_mail_sent_total") for site in (east, west)] == [0, 1]

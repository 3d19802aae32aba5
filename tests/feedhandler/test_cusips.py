"""A feed of some securities is the whole feed, less the other securities' trades."""

import anyio
import pytest

from feedhandler import BlockingFeed, Feed, Position, Received, Trade
from tests.feedhandler.recovery.model import MONDAY, Site, trade_line
from tests.feedhandler.server import PASSWORD, serving

OURS = "64966QCJ9"


@pytest.fixture(params=[Feed, BlockingFeed])
def read(request, serve, ca):
    def run(script, **options):
        """Return the events but for state changes, and the last position."""
        options |= {"user": "vendor", "password": PASSWORD, "ca": ca, "until_close": True}
        feed = request.param("127.0.0.1", serve(script).port, cusips=[OURS.lower()], **options)

        async def drain():
            async with feed:
                return [event async for event in feed.events()]

        if request.param is Feed:
            events = anyio.run(drain)
        else:
            with feed:
                events = list(feed.events())
        messages = [event.message for event in events if isinstance(event, Received)]
        assert feed.lag.messages == 0
        return [one for one in messages if isinstance(one, Trade)], feed.position

    return run


def amending(sequence, kind):
    """A later message about trade 2."""
    line = trade_line(sequence, cusip=OURS).replace(b"6=I", b"6=" + kind)
    return line.replace(b"4=20260302%08d" % sequence, b"4=2026030200000002")


def test_a_cancel_that_falls_in_a_gap_between_other_trades_still_comes(read):
    site = Site(1)
    site.publish(cusip=OURS)

    def live(site):
        site.log += [amending(3, b"M"), trade_line(4), amending(5, b"C"), trade_line(6)]
        return [site.log[2], site.log[3], site.log[5], site.close()]

    trades, position = read(serving(site, live))
    assert [(one.sequence, one.transaction_type.value) for one in trades] == [
        (2, "I"),
        (3, "M"),
        (5, "C"),
    ]
    assert position == Position(MONDAY, 7, closed=True)


def test_it_resumes_past_other_trades_from_the_last_line_that_was_seen(read):
    site = Site()
    for _ in range(2):
        site.publish(cusip=OURS)
        site.publish(3)
    trades, _ = read(serving(site), start=Position(MONDAY, 4), last_line=site.log[0])
    assert [trade.sequence for trade in trades] == [5]


@pytest.mark.trio
async def test_the_position_moves_while_nothing_is_delivered(serve, ca):
    port = serve(serving(Site(5), lambda site: [])).port
    async with Feed(
        "127.0.0.1", port, user="vendor", password=PASSWORD, ca=ca, cusips=OURS
    ) as feed:
        async for _ in feed.events():
            if feed.state == "live":
                break
        assert (feed.position, feed.lag.messages) == (Position(MONDAY, 6), 0)


@pytest.mark.parametrize("cusips", [["64966Q"], [123456789], [f"{OURS},{OURS}"]])
def test_what_is_no_cusip_is_refused(cusips):
    with pytest.raises(ValueError, match="is not a CUSIP"):
        Feed("127.0.0.1", 1, user="vendor", password=PASSWORD, cusips=cusips)

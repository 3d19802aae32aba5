from datetime import datetime, time

import pytest

from feedhandler import Close, State, StateChanged
from gateway.base.instants import wall_time
from gateway.base.site_status import SiteStatus
from gateway.server.relay.freshness import Freshness
from gateway.server.relay.upstream_clock import UpstreamClock
from gateway.site.settings import Settings
from protocol.business_days import EASTERN, BusinessCalendar
from tests.feedhandler.recovery.model import FRIDAY


class Rig:
    def __init__(self):
        self.seconds = 0
        self.site_status = SiteStatus()
        self.clock = UpstreamClock(BusinessCalendar(), lambda: self.seconds)
        self.freshness = Freshness(self.site_status, self.clock, Settings(), lambda: self.seconds)

    def at(self, moment, state=None, detail=""):
        """Return whether the relay is active then."""
        self.seconds = datetime.fromisoformat(moment).replace(tzinfo=EASTERN).timestamp()
        if state:
            self.freshness.upstream = StateChanged(state, detail)
        self.freshness.review()
        return self.site_status.active

    def close_friday(self):
        self.clock.saw(Close(5, time(21)), FRIDAY)
        self.freshness.day_closed = True


@pytest.fixture
def rig():
    return Rig()


def test_a_short_gap_fill_changes_nothing_and_a_long_absence_does(rig):
    assert not rig.at("2026-02-27T10:00:00", State.CATCHING_UP)
    assert rig.at("2026-02-27T10:00:01", State.LIVE)
    assert rig.at("2026-02-27T10:00:02", State.FILLING_GAP)
    assert rig.at("2026-02-27T10:00:11", State.LIVE)
    assert rig.at("2026-02-27T10:00:12", State.DISCONNECTED, "10.1.2.3: refused")
    assert rig.at("2026-02-27T10:00:21", State.CONNECTING)
    assert not rig.at("2026-02-27T10:00:22", State.CATCHING_UP)
    assert rig.site_status.why_not == "the relay is behind its upstream (catching up)"
    assert rig.at("2026-02-27T10:00:23", State.LIVE)


def test_an_upstream_may_be_shut_until_its_next_open(rig):
    rig.at("2026-02-28T12:00:00")
    rig.close_friday()  # read from the store, by a relay that starts on Saturday
    assert wall_time(rig.clock.now()) == datetime(2026, 2, 28, 12)
    assert rig.at("2026-02-28T12:00:00", State.CONNECTING)
    assert rig.at("2026-03-02T05:58:30", State.AWAITING_FILE, "2026-02-28: refused")
    assert rig.at("2026-03-02T05:59:59", State.DAY_CLOSED, "refused")
    assert rig.at("2026-03-02T06:00:00")
    assert not rig.at("2026-03-02T06:00:10")
    assert rig.at("2026-03-02T06:04:00", State.DAY_CLOSED)  # it answers: a holiday unknown to us


def test_a_relay_that_slept_through_an_open_waits_to_hear_from_its_upstream(rig):
    rig.at("2026-03-02T10:00:00")
    rig.close_friday()
    assert not rig.at("2026-03-02T10:00:00", State.CONNECTING)
    assert wall_time(rig.clock.now()) == datetime(2026, 2, 27, 21)

"""What a forwarding site's status makes of its spools."""

from datetime import date, timedelta

from gateway.dealer.forwarded import take_message
from gateway.dealer.machine.states import Event
from gateway.dealer.spool_file import open_spool
from gateway.dealer.trace.pre_send import PreSend
from gateway.ops.spools import go_on_after_restore, stopped_state
from gateway.ops.status.forwarding import problems
from tests.support import trace

MONDAY = date(2026, 3, 2)
TUESDAY = MONDAY + timedelta(days=1)


def offer(site, lines, sequence, arrives, leaves=None):
    with open_spool(site.spools / "XYZA", "XYZA@localhost:1") as spool, spool.transaction():
        take_message(spool, trace.wrap(lines, sequence), True, False, arrives)
        if leaves:
            [entry] = spool.latest()
            may_leave = PreSend(spool, lambda: leaves).ready(entry)
            entry.move(Event.SEND if may_leave else Event.WITHHOLD)
            spool.save([entry])


def test_an_entry_that_missed_its_day_is_a_problem_until_its_trade_is_reported(new_site):
    offer(new_site, trace.entry(), 1, MONDAY, TUESDAY)
    [problem] = problems(stopped_state(new_site), "site")
    assert "their day ended while they waited: 1." in problem

    offer(new_site, trace.entry(reference="ANOTHER"), 1, TUESDAY, TUESDAY)
    assert stopped_state(new_site).accounts[0].withheld == 1
    offer(new_site, trace.entry(as_of="Y", trade_date="03022026"), 2, TUESDAY, TUESDAY)
    assert stopped_state(new_site).accounts[0].withheld == 0


def test_an_entry_that_is_skipped_after_a_restore_is_in_doubt(new_site):
    offer(new_site, trace.entry(), 1, MONDAY)
    go_on_after_restore(new_site, sends=False)
    [account] = stopped_state(new_site).accounts
    assert (account.waiting, account.in_doubt) == (0, 1)
    with open_spool(new_site.spools / "XYZA", "XYZA@localhost:1") as spool:
        assert [one.code for one in spool.latest()[0].outcome().findings] == ["IN DOUBT"]

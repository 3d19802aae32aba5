"""RTTM's day: its three notices, and what the end of a day does to each side (v3.0 section 1.4.4).

A tick moves one side, or sends a bounded number of notices, so no tick grows with the store.
"""

from datetime import date, timedelta

from msgspec.structs import replace

from gateway.core.context import DecisionContext
from gateway.core.effects import MemberStored, SideStored
from gateway.core.inputs import AdvanceSide, RttmTick, SendNotices, SimulateContra
from gateway.core.policy import Policy, add_business_days
from gateway.core.records import Side, SideKind, Stage
from gateway.core.reference import Role, Security
from gateway.core.rtrs.dissemination import pricing_date
from gateway.core.rtrs.replies import new_reference
from gateway.core.rttm.keys import purged_key
from gateway.core.rttm.matching import close_qsr_trade, close_takedown, updated
from gateway.core.rttm.replies import RTTM, Disposition, ReplyWriter
from gateway.core.rttm.trades import conclude
from gateway.core.rttm.validation import as_matched, partner_of
from gateway.core.state import Counter, State
from protocol.iso15022 import MT599, encode_mt599, format_date, format_datetime

_EVENTS = ("GSOD", "EDCS", "EODC")
_NOTICES_PER_INPUT = 200
UNMATCHED_BUSINESS_DAYS = 2
_WHEN_ISSUED_BUSINESS_DAYS = 15  # in RTTM, for a trade whose delivery date is unknown


def tick_while_open(state: State, policy: Policy, today: date) -> RttmTick | None:
    if _notice_is_due(state, policy, today, "GSOD"):
        return SendNotices("GSOD")
    if not state.counter(Counter.TID):
        return None
    # What a site that was down at Close left undone.
    if (side_id := state.first_side_due(today - timedelta(days=1))) is not None:
        return AdvanceSide(side_id)
    side_id = state.first_to_simulate()
    return None if side_id is None else SimulateContra(side_id)


def tick_at_close(state: State, policy: Policy, today: date) -> RttmTick | None:
    if _notice_is_due(state, policy, today, "EDCS"):
        return SendNotices("EDCS")
    if (side_id := state.first_side_due(today)) is not None:
        return AdvanceSide(side_id)
    return SendNotices("EODC") if _notice_is_due(state, policy, today, "EODC") else None


def _notice_number(day: date, event: str) -> int:
    return day.toordinal() * len(_EVENTS) + _EVENTS.index(event)


def _notice_is_due(state: State, policy: Policy, today: date, event: str) -> bool:
    wanted = policy.rttm.notices == "all" or bool(state.members())
    return wanted and state.counter(Counter.NOTICE) < _notice_number(today, event)


def enrol(context: DecisionContext, account: str) -> None:
    """From its first inter-dealer report on, an account is sent the notices."""
    member = context.state.members().get(account)
    if member is None or not member.has_reported:
        started = _notice_number(context.open_day().business_date, "GSOD")
        context.emit(MemberStored(account, started, True))


def send_notices(context: DecisionContext, given: SendNotices) -> None:
    event = given.event
    today, members = context.open_day().business_date, context.state.members()
    number, to_all = _notice_number(today, event), context.policy.rttm.notices == "all"
    owed = []
    for name, account in sorted(context.state.accounts().items()):
        member = members.get(name) or MemberStored(name, 0, False)
        reports = account.role in (Role.PARTICIPANT, Role.BUREAU) and not account.disabled
        if reports and member.notice < number and (to_all or member.has_reported):
            owed.append(member)
    following = None if event == "GSOD" else format_date(context.policy.calendar.add(today, 1))
    for member in owed[:_NOTICES_PER_INPUT]:
        notice = MT599(
            sender=RTTM,
            receiver=member.account[:8],
            reference=new_reference(context),
            prepared=format_datetime(context.now),
            event=event,
            business_date=format_date(today),
            next_business_date=following,
        )
        context.reply(member.account, encode_mt599(notice), None)
        context.emit(replace(member, notice=number))
    if len(owed) <= _NOTICES_PER_INPUT:
        context.set(Counter.NOTICE, number)


def unmatched_until(context: DecisionContext, side: Side) -> date:
    submitted = side.rttm.submitted_on
    if side.kind is SideKind.SYNDICATE:
        return submitted
    return add_business_days(context.policy.calendar, submitted, UNMATCHED_BUSINESS_DAYS)


def advance(context: DecisionContext, given: AdvanceSide) -> None:
    side, writer = context.state.side(given.side_id), ReplyWriter(context)
    assert side is not None
    if side.rttm.stage is Stage.MATCHED:
        if pair := close_qsr_trade(writer, side):
            conclude(writer, *pair)  # both are still due, and the next ticks dispose of them
        else:
            context.emit(SideStored(_dispose(writer, side)))
    elif side.rttm.stage is Stage.DISPOSED:
        context.emit(SideStored(updated(side, stage=Stage.SETTLED, due_on=None, key=None)))
    elif side.kind is SideKind.SYNDICATE and side.rttm.dk_reason is None:
        conclude(writer, *close_takedown(writer, side))
    else:
        writer.tell(side, "IPRC/GSCC/DEDK" if side.rttm.dk_reason else "IPRC/GSCC/DELE")
        writer.withdraw_request(side, "GSAC")
        purged = updated(
            side,
            stage=Stage.PURGED,
            due_on=None,
            key=purged_key(side.kind, side.terms),
            purged_on=context.today,
            awaits_simulation=False,
        )
        context.emit(SideStored(purged))


def _dispose(writer: ReplyWriter, side: Side) -> Side:
    context = writer.context
    partner = partner_of(context.state, side)
    terms = as_matched(side, partner)
    assert terms.traded and terms.cusip
    security = context.state.security(terms.cusip) or Security(terms.cusip)
    delivery = pricing_date(terms.traded.date(), terms.settlement_date, security)
    if delivery is None:  # which a disposition must give
        leaves = context.policy.calendar.add(context.today, _WHEN_ISSUED_BUSINESS_DAYS)
        return updated(side, stage=Stage.DISPOSED, due_on=leaves)
    streets = [one.terms.street for one in (side, partner) if one]
    if terms.settlement_date is None:
        extended = max(int(street.settlement_adjustment or 0) for street in streets)
        delivery = context.policy.calendar.add(delivery, extended)
    only_compared = any(street.settlement_type == "CPRO" for street in streets)
    disposition = Disposition("CPRO" if only_compared else "TFTD", delivery)
    writer.advise_owner(replace(side, terms=terms), "STLD", "GSAC", disposition)
    if partner is None:
        writer.advise_untargeted(side, "STLD", disposition)
    return updated(side, stage=Stage.DISPOSED, due_on=delivery)

"""Who hears of a trade, and what each may see (sections 1.1, 2.5 and 4)."""

from collections.abc import Iterator

from msgspec.structs import replace

from gateway.core.context import DecisionContext
from gateway.core.inputs import Refused, Retransmit
from gateway.core.records import JournalEntry
from gateway.core.reference import Market, Role
from gateway.core.state import State
from gateway.core.trace.validation import bonds_named, trade_numbered
from gateway.core.trace_records import TraceTrade
from protocol import ctci
from protocol.ctci import layouts
from protocol.ctci.envelope import find_header, find_text

MOST_RETRANSMITTED = 200  # by one input


def is_firm(state: State, name: str) -> bool:
    account = state.account(name)
    return account is not None and account.role is Role.FIRM


def notify(
    context: DecisionContext,
    entry: JournalEntry,
    ended: TraceTrade | None,
    entered: TraceTrade | None,
    reference: str = "",
) -> None:
    """Tell of an entry, a cancel, or a correction, which is both.

    Each account is told once. A firm with no account has no queue.
    """

    def notice(mpid: str, is_contra: bool) -> ctci.Reply:
        if ended is None:
            assert entered
            return ctci.Accepted("BCAL" if is_contra else "BCEN", mpid, *_shown(entered, is_contra))
        own, number = "" if is_contra else reference, str(ended.control_number)
        if entered is None:
            return ctci.Cancelled(mpid, own, number)
        return ctci.Corrected(mpid, own, number, *_shown(entered, is_contra))

    told = set()
    for trade in filter(None, (ended, entered)):
        for account, mpid, is_contra in _audience(context.state, entry.account, trade):
            if account not in told and is_firm(context.state, account):
                told.add(account)
                context.reply(account, ctci.encode_reply(notice(mpid, is_contra)), entry.id)


def _shown(trade: TraceTrade, is_contra: bool) -> tuple[str, ctci.TradeText, str, str]:
    text = replace(trade.text, reference="", memo="") if is_contra else trade.text
    return str(trade.control_number), text, "Y" if trade.when_issued else "N", trade.append_modifier


def _audience(state: State, sender: str, trade: TraceTrade) -> Iterator[tuple[str, str, bool]]:
    """Yield an account, the MPID that its notice names, and whether it gets the contra's view."""
    text = trade.text
    for account in (sender, trade.account, text.rpid):
        yield account, text.rpid, False
    yield text.cpid, text.cpid, True
    for party in (text.rpid, text.rpgu):
        for account in state.trace.copied_to(party):
            yield account, account, account == text.cpgu
    for party in (text.cpid, text.cpgu):
        for account in state.trace.copied_to(party):
            yield account, account, True


def acting_for(state: State, account: str, originator: str) -> str:
    """Section 2.1: a service bureau names its client on line 0. Others may put anything there."""
    firm = state.trace.firm(account)
    return originator if firm and originator in firm.bureau_for else account


def reject(
    context: DecisionContext, entry: JournalEntry, reason: str, *, look_up: bool = True
) -> None:
    """Without `look_up`, nothing is asked of the store, which may be what has just failed."""
    originator, branch = find_header(entry.payload)
    reply = ctci.Reject(
        acting_for(context.state, entry.account, originator) if look_up else entry.account,
        "H" if not look_up or _is_disseminated(context.state, find_text(entry.payload)) else "L",
        reason,
        branch,
        context.now.time(),
        entry.payload.rstrip(b"\r\n"),
    )
    context.reply(entry.account, ctci.encode_reply(reply), entry.id)


def _is_disseminated(state: State, line: str) -> bool:
    """Section 4.1. The bond is read from its columns, whatever else is wrong with the message."""
    if line[:1] in ("C", "N"):
        target = trade_numbered(state, line[layouts.CANCEL.spans["target_control_number"]])
        if target and (bond := state.security(target.text.cusip)):
            return bond.disseminated
    spans = (layouts.NO_WAS if line[:1] == "N" else layouts.ENTRY).spans
    bonds = bonds_named(state, line[spans["symbol"]].rstrip(), line[spans["cusip"]].rstrip())
    return any(bond.market is Market.CORPORATE and bond.disseminated for bond in bonds)


def retransmit(context: DecisionContext, given: Retransmit) -> None:
    """Section 1.1: messages go again in their original form."""
    check_address(context.state, given.account, given.address)
    if len(given.payloads) > MOST_RETRANSMITTED:
        raise Refused(f"Retransmit at most {MOST_RETRANSMITTED} messages at a time.")
    for payload in given.payloads:
        context.reply(given.address, payload, None)


def check_address(state: State, account: str, address: str) -> None:
    for name in (account, address):
        if not is_firm(state, name):
            raise Refused(f"{name} is no firm's account: `user list` shows those that exist.")
    firm = state.trace.firm(address)
    if address != account and not (firm and account in (*firm.copies_of, *firm.bureau_for)):
        raise Refused(
            f"{address} may not see {account}'s messages: list {account} in its copies_of or"
            " bureau_for, and import the firms again."
        )

"""An operator's commands: accounts, imports and the clock."""

from msgspec.structs import replace

from gateway.core import effects, inputs
from gateway.core.context import DecisionContext
from gateway.core.inputs import Refused
from gateway.core.reference import Role, Security
from gateway.core.state import Counter


def start_clock(context: DecisionContext, given: inputs.StartClock) -> None:
    before = context.state.clock_is_simulated()
    check_clock_kind(before, given.simulated)
    if before is None:
        context.emit(effects.ClockStarted(given.simulated))


def check_clock_kind(before: bool | None, simulated: bool) -> None:
    if before and not simulated:
        raise Refused("This site has served on a simulated clock: give --clock, or use a new site.")
    if simulated and before is False:
        raise Refused("This site has served on the real clock: drop --clock, or use a new site.")


def add_account(context: DecisionContext, given: inputs.AddAccount) -> None:
    account = given.account
    if context.state.account(account.name):
        raise Refused(f"Account {account.name} exists already: use `user passwd` to change it.")
    context.emit(effects.AccountStored(account))


def change_account(context: DecisionContext, change: inputs.AccountChange) -> None:
    account = context.state.account(change.name)
    if account is None:
        raise Refused(f"There is no account {change.name}: `user list` shows those that exist.")
    if isinstance(change, inputs.SetPassword):
        account = replace(
            account, password_hash=change.password_hash, password_set_at=change.set_at
        )
    elif isinstance(change, inputs.SetDisabled):
        account = replace(account, disabled=change.disabled)
    elif account.role is Role.SUBSCRIBER:
        account = replace(account, real_time=change.real_time, comprehensive=change.comprehensive)
        if change.historical is not None:
            account = replace(account, historical=change.historical)
    else:
        raise Refused(f"{account.name} is a {account.role}: only a subscriber is entitled to data.")
    context.emit(effects.AccountStored(account))


# An import of millions of rows must be all or nothing, and must not hold reports up. So its rows
# are staged in many small steps under the import's number, and one last step makes them visible.


def begin_import(context: DecisionContext, given: inputs.BeginImport) -> None:
    last = context.counter(Counter.IMPORT_BEGUN)
    if last > context.counter(Counter.IMPORT_COMPLETE):
        context.emit(effects.ImportAbandoned(last))
    context.advance(Counter.IMPORT_BEGUN)
    context.set(Counter.IMPORT_TOKEN, given.token)


def stage_reference(context: DecisionContext, rows: inputs.StageReference) -> None:
    import_id = _open_import(context, rows.token)
    changed: dict[str, Security] = {}
    for security in rows.securities:
        # A file may name a CUSIP twice, and its later row counts even if that restores the old one.
        stored = changed.get(security.cusip) or context.state.staged_security(security.cusip)
        if stored and rows.fill_in:
            security = _fill_in(stored, security)
        if security != stored:
            changed[security.cusip] = security
    context.emit(
        effects.ReferenceStaged(import_id, list(changed.values()), rows.dealers, rows.firms)
    )


def complete_import(context: DecisionContext, given: inputs.CompleteImport) -> None:
    import_id = _open_import(context, given.token)
    if context.counter(Counter.REPUBLISHED_IMPORT) == context.counter(Counter.IMPORT_COMPLETE):
        # Noted now, since a T+20 file may be cut before the next Open lets the feed show it.
        context.set(Counter.REPUBLISHED_AFTER_DAY, context.counter(Counter.T20_DAY))
    context.set(Counter.IMPORT_COMPLETE, import_id)
    context.set(Counter.REPUBLISHED_TRADE, 0)
    context.emit(effects.ImportCompleted(import_id))


def _open_import(context: DecisionContext, token: int) -> int:
    import_id = context.counter(Counter.IMPORT_BEGUN)
    if import_id == context.counter(Counter.IMPORT_COMPLETE):
        raise Refused("No import is under way: start it again.")
    if token != context.counter(Counter.IMPORT_TOKEN):
        raise Refused(
            "Another import has begun since this one, which changed nothing: run it again."
        )
    return import_id


def _fill_in(stored: Security, seen: Security) -> Security:
    """Take what a trade line knows, and keep the terms that it cannot know."""
    names = ("description", "dated_date", "coupon", "maturity_date")
    known = {name: value for name in names if (value := getattr(seen, name)) is not None}
    return replace(stored, **known)

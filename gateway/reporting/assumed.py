"""Reference data for a check that has no site: whatever the report at hand says is assumed."""

from datetime import date

from gateway.core.reference import Account, CouponKind, Dealer, Firm, Market, Role, Security
from protocol.ctci import TradeText
from protocol.iso15022 import MT515, MessageError, parse_date


class Assumed:
    """Stands in for a site, and knows whatever the report at hand says of its parties and bond."""

    def __init__(self) -> None:
        self.report: MT515 | None = None

    def account(self, name: str) -> Account | None:
        return None

    def security(self, cusip: str) -> Security:
        report = self.report
        if report is None or report.yield_ is None:
            return Security(cusip)
        try:  # only a new issue trades on yield
            return Security(cusip, first_settlement_date=parse_date(report.settlement_date or ""))
        except MessageError:
            return Security(cusip)

    def dealer(self, symbol: str) -> Dealer | None:
        if self.report is None:
            return None
        sender = self.report.sender
        numbers = [one.participant or "" for one in self.report.parties if one.dealer == symbol]
        participant = next(filter(str.isdigit, numbers), sender)
        submitters = (sender, self.report.originator or sender)
        return Dealer(symbol, participant, submitters=submitters)

    def is_participant(self, number: str) -> bool:
        return len(number) == 4 and number.isdigit()

    def participants_of(self, submitter: str) -> frozenset[str]:
        return frozenset([self.report.sender] if self.report else [])


class AssumedFirms(Assumed):
    """The same for TRACE's firms and bonds."""

    def __init__(self) -> None:
        super().__init__()
        self.text = TradeText()
        self.bureau_for: tuple[str, ...] = ()
        self._cusips: dict[str, str] = {}  # by symbol

    def account(self, name: str) -> Account:
        return Account(name, Role.FIRM, "", 0)

    def firm(self, mpid: str) -> Firm | None:
        if not (len(mpid) == 4 and mpid.isalnum() and mpid == mpid.upper()):
            return None
        return Firm(mpid, give_ups=(self.text.rpgu, self.text.cpgu), bureau_for=self.bureau_for)

    def copied_to(self, mpid: str) -> tuple[str, ...]:
        return ()

    def security(self, cusip: str) -> Security:
        text = self.text
        if text.symbol and text.cusip:
            self._cusips[text.symbol] = text.cusip
        return Security(
            cusip,
            symbol=text.symbol or None,
            market=Market.CORPORATE,
            kind=CouponKind.VARIABLE,  # which needs no yield
            first_settlement_date=None if text.price.strip("0") else date.max,
        )

    def bonds(self, symbol: str) -> tuple[Security, ...]:
        return (self.security(self._cusips.setdefault(symbol, f"{len(self._cusips):09}")),)

"""Checks an uploaded corporate blotter, a row at a time and in order. It runs in a worker."""

import secrets
from contextlib import closing
from datetime import date, datetime
from sqlite3 import Connection

from gateway.base.errors import GatewayError
from gateway.core.policy import Policy
from gateway.core.reference import Account
from gateway.core.state import Counter
from gateway.core.trace_records import Status, TraceTrade
from gateway.reporting import outcomes
from gateway.reporting.outcomes import Finding
from gateway.reporting.trace.advice import Withheld
from gateway.reporting.trace.completing import OpenTrade, complete, is_same_trade
from gateway.reporting.trace_reports import Draft, RowAction, TraceReport, require_plain_dates
from gateway.reporting.warnings import Doubts, terms_of_row
from gateway.store.queries.trace_trades import Viewer, viewer_of
from gateway.web.portal.dealers.doubts import sentence
from gateway.web.portal.firms import wording
from gateway.web.portal.firms.recognising import Name, Recogniser, names_of
from gateway.web.portal.firms.rehearsal import Rehearsal, report_of
from gateway.web.portal.firms.steps import Step, reference_of
from gateway.web.portal.upload_rows import (
    ACCEPTED,
    ALREADY_SENT,
    LATE,
    TO_CHECK,
    WARNED,
    Preview,
    Row,
    behind,
)
from gateway.web.portal.uploads import files
from protocol import ctci
from protocol.ctci.messages import Text

_ENDED = Finding(
    "",
    "A trade of this reference and date was cancelled or reversed",
    "If it should stand after all, use Enter it again on its page",
    0,
)
_IN_USE = {
    Status.OPEN: wording.finding(Withheld.ALREADY_REPORTED),
    Status.REPLACED: Finding(
        "", "Its trade has had its reference or date corrected", "Change it from its page", 0
    ),
}
_OF_ANOTHER = Finding("", "The control number is another reference's", "Check both", 0)
_TAKEN = Finding("", "Another trade of this date has the new reference", "Give it its own", 0)
_NO_ORIGINAL = "The site has no trade of this control number, so none is undone here; check it."


def preview(
    store: Connection, policy: Policy, account: Account, now: datetime, given: files.Files
) -> Preview:
    """Raises `GatewayError` if it is no blotter."""
    reports, notes = files.read(given, TraceReport)
    try:
        require_plain_dates(reports, now.date())
    except GatewayError as error:
        raise GatewayError(given.named(str(error))) from None
    drafts = {one.line: draft for one in reports if isinstance(draft := one.content, Draft)}
    viewer = viewer_of(store, account)
    with closing(Rehearsal(store, policy, now, viewer)) as rehearsal:
        checker = _Checker(
            rehearsal, Doubts(rehearsal.site, policy.calendar), viewer, now.date(), drafts
        )
        return Preview([checker.row(number, draft) for number, draft in drafts.items()], notes)


def _row(number: int, draft: Draft) -> Row:
    text = draft.trade
    is_reversal = text.reversal and draft.action is RowAction.NEW
    return Row(
        number,
        text.reference,
        "Reversal" if is_reversal else draft.action.title(),
        "Buy" if text.side == "B" else "Sell",
        text.symbol or text.cusip,
        ctci.values.VOLUME.read(text.volume),
        ctci.values.PRICE.read(text.price),
        outcomes.Status.REFUSED,
    )


class _Checker:
    def __init__(
        self,
        rehearsal: Rehearsal,
        doubts: Doubts,
        viewer: Viewer,
        today: date,
        drafts: dict[int, Draft],
    ) -> None:
        self._rehearsal, self._doubts, self._viewer, self._today = rehearsal, doubts, viewer, today
        self._upload = secrets.token_hex(8)
        self._last_number = rehearsal.site.counter(Counter.TRACE_NUMBER)
        self._recogniser = Recogniser(rehearsal, [*drafts.values()], today)
        self._last_rows = {name: row for row, one in drafts.items() for name in names_of(one)}
        self._refused: dict[Name, int] = {}  # the first such row
        self._latest: dict[Name, Row] = {}  # that is to be sent
        self._makers: dict[str, Row] = {}  # by the control number that the rehearsal gave

    def row(self, number: int, draft: Draft) -> Row:
        """A trade's rows wait behind one that is refused, or they could change another trade."""
        row, names = _row(number, draft), names_of(draft)
        if sent := self._recogniser.take(draft):
            return self._already_sent(row, draft, sent)
        if refused := next(filter(None, map(self._refused.get, names)), None):
            row = row._replace(findings=(behind(refused),))
        else:
            row = self._checked(row, draft)
        for name in names:
            if row.report:
                self._latest[name] = row
            else:
                self._refused.setdefault(name, refused or number)
        return row

    def _already_sent(self, row: Row, draft: Draft, trade: TraceTrade) -> Row:
        is_last_word = self._last_rows[names_of(draft)[0]] == row.number
        if is_last_word and (followed := self._recogniser.what_followed(draft, trade)):
            how, trade = followed
            row = row._replace(warnings=(f"Its trade has since been {how}, and is left so.",))
        return row._replace(status=ALREADY_SENT, link=wording.link(trade.control_number))

    def _checked(self, row: Row, draft: Draft) -> Row:
        if draft.trade.rpid not in self._viewer.firms:
            return row._replace(findings=(wording.finding("RPID NOT AUTHORIZED"),))
        if draft.action is RowAction.NEW and (known := self._recogniser.unexplained(draft)):
            found = _IN_USE.get(known.status, _ENDED)
            return row._replace(findings=(found,), link=wording.link(known.control_number))
        text = complete(draft, self._today, self._standing)
        if isinstance(text, Withheld):
            return row._replace(findings=(wording.finding(text),))
        if fault := self._misnamed(draft, text):
            return row._replace(findings=(fault,))
        return self._rehearsed(row, draft, text)

    def _standing(self, mpid: str, reference: str) -> list[OpenTrade]:
        return [
            OpenTrade(str(one.control_number), one.text, one.reported.date())
            for one in self._rehearsal.standing(mpid, reference)
        ]

    def _misnamed(self, draft: Draft, text: Text) -> Finding | None:
        """TRACE goes by the control number alone, so a mistyped one would change another trade."""
        if isinstance(text, ctci.Entry):
            return None
        mpid, reference = draft.trade.rpid, draft.trade.reference
        target = self._rehearsal.trade(int(text.control_number))
        if target and target.text.rpid == mpid and target.text.reference != text.reference:
            return _OF_ANOTHER
        renames = isinstance(text, ctci.NoWas) and reference != text.reference
        if renames and any(is_same_trade(one, draft) for one in self._standing(mpid, reference)):
            return _TAKEN
        return None

    def _rehearsed(self, row: Row, draft: Draft, text: Text) -> Row:
        names, is_entry = names_of(draft), isinstance(text, ctci.Entry)
        warnings = [*map(sentence, self._doubts.about(terms_of_row(draft)))]
        if is_entry and draft.trade.reversal and draft.trade.memo:
            warnings += [] if self._rehearsal.trade(int(draft.trade.memo)) else [_NO_ORIGINAL]
        reference = reference_of(self._upload, row.number)
        report = report_of(self._viewer.name, reference, draft.trade.rpid, text, draft.branch)
        answer = self._rehearsal.answer(report)
        row = row._replace(warnings=tuple(warnings))
        if isinstance(answer, ctci.Reject):
            return row._replace(findings=(wording.finding(answer.reason),))
        self._recogniser.will_send(draft)

        maker = None if isinstance(text, ctci.Entry) else self._makers.get(text.control_number)
        earlier = [*filter(None, (maker, *map(self._latest.get, names)))]
        needs = frozenset([WARNED] if warnings else []).union(*(one.needs for one in earlier))
        is_late = not isinstance(answer, ctci.Cancelled) and answer.append_modifier == "SLD"
        step = Step(
            report.account,
            report.payload,
            True,
            form=report.form,
            upload=self._upload,
            row=row.number,
            after=tuple(sorted({one.number for one in earlier})),
            maker=maker.number if maker else None,
            name=names[0] if is_entry else None,
            last_number=self._last_number,
        )
        row = row._replace(
            status=TO_CHECK if warnings else LATE if is_late else ACCEPTED,
            findings=(wording.SLD,) if is_late else (),
            notes=("It is sent only if its trade's earlier rows are.",)
            * bool(needs and not warnings),
            report=step,
            needs=needs,
        )
        if not isinstance(answer, ctci.Cancelled):
            self._makers[answer.control_number] = row
        return row

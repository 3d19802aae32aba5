"""Fills a form in, and turns what was typed into a report. It runs in a worker, on one snapshot.

The report is checked by the real core first, so that its faults can be shown beside their fields
before anything is journaled. The core checks it again when it is sent: nothing here is trusted.
"""

import json
from dataclasses import dataclass, field
from datetime import datetime
from sqlite3 import Connection
from typing import Any, NamedTuple
from urllib.parse import parse_qsl, urlencode

from msgspec.structs import replace

from gateway.core import inputs
from gateway.core.context import DecisionContext
from gateway.core.policy import Policy
from gateway.core.records import Form, Outcome, Side, SideKind
from gateway.core.reference import Account, Role
from gateway.core.rtrs.codes import NOTHING_TO_CORRECT
from gateway.core.rtrs.portal import basis_of
from gateway.core.rtrs.replies import format_tid
from gateway.core.rttm.reversals import reversed_trade
from gateway.reporting.blotter import COLUMN_OF
from gateway.reporting.checking import check_rtrs
from gateway.reporting.outcomes import Finding, Status
from gateway.reporting.reports import Report, reference_for
from gateway.reporting.trades import InvalidTrade
from gateway.reporting.warnings import Doubt, Doubts, terms_of_message
from gateway.store.queries.sides import scope_of
from gateway.store.state import StoredState
from gateway.web.portal.dealers import doubts, form_fields, messages, reading
from gateway.web.portal.dealers.advice import Reason, on_screen, reasons
from gateway.web.portal.dealers.form_fields import FormKind, Layout, Values
from gateway.web.portal.dealers.wording import KINDS, describe, match_data
from protocol.iso15022 import MT515, MessageError, encode_mt515

OF_AN_ALLEGED_SIDE = ("dk", "alleged")

_FIELDS_BY_CODE = {
    **dict.fromkeys(("E010", "E011"), ("contra_participant",)),
    **dict.fromkeys(("E013", "E206"), ("kind",)),
    **dict.fromkeys(("QZ03", "QZ04"), ("venue_condition",)),
    "Q55F": ("deadline_condition",),
    "U55F": ("deadline_condition", "venue_condition"),
}
_FORM_KINDS = {SideKind.CUSTOMER: FormKind.CUSTOMER, SideKind.IDRO: FormKind.IDRO}


class FormRequest(NamedTuple):
    account: Account
    now: datetime
    action: str  # a FormKind for a new trade; or correct, terms, cancel, dk or alleged
    side_id: int | None
    typed: Values | None  # None to open the form
    model: tuple[str, int] | None = None  # like, reverse or resubmit, and a side to start from


@dataclass
class FilledForm:
    form_kind: FormKind
    sections: Layout
    values: Values  # of the hidden fields too
    side_id: int | None = None
    facts: dict[str, str] = field(default_factory=dict)
    errors: dict[str, str] = field(default_factory=dict)  # by field, or under "" for the whole form
    open_codes: list[Reason] = field(default_factory=list)  # the codes that a correction may cure
    newer: list[str] | None = None  # what changed after the form was opened
    may_override: bool = False  # RTRS would take the report, with the errors shown
    report: inputs.Report | None = None  # to be sent
    warnings: list[str] = field(default_factory=list)  # to be told once it is

    def focus(self) -> str | None:
        """Return the first field at fault or, on a new trade's form, the first to fill in."""
        fields = form_fields.fields_of(self.sections)
        at_fault = [one for one in fields if one.name in self.errors]
        if self.errors or (self.side_id and self.form_kind is not FormKind.ALLEGED):
            return at_fault[0].name if at_fault else None
        return next(
            (one.name for one in fields if one.required and not self.values[one.name]), None
        )

    def add_error(self, column: str | None, text: str) -> None:
        names = {one.name for one in form_fields.fields_of(self.sections)}
        if column == "price" and "regulatory_price" in names:
            column = "regulatory_price"
        place = column if column and column in names else ""
        self.errors[place] = f"{self.errors.get(place, '')} {text}".lstrip()

    def show(self, findings: tuple[Finding, ...]) -> None:
        for one in on_screen(findings):
            if one.code not in NOTHING_TO_CORRECT:
                self.add_error(self._field_of(one), f"{one.cause}. {one.cure} ({one.code}).")

    def _field_of(self, finding: Finding) -> str | None:
        """The form has three fields for the one indicator. Mark the first that could be wrong."""
        if finding.code in _FIELDS_BY_CODE:
            candidates = _FIELDS_BY_CODE[finding.code]
            return next(
                (name for name in candidates if self.values.get(name) != "0"), candidates[0]
            )
        return finding.column


class NotAllowed(NamedTuple):
    """The side is the account's, but this change is not open to it."""


def prepare(
    store: Connection, policy: Policy, ask: FormRequest
) -> FilledForm | reading.Receipt | NotAllowed | None:
    """Return a receipt if this very form has been sent before, and None for another's side."""
    reference = reference_for(json.dumps([ask.action, ask.side_id, ask.typed]).encode())
    if ask.typed is not None:
        sent = reading.find_receipt(store, ask.account, reference)
        if sent and sent.entry.journal.outcome is not Outcome.FAILED:
            return sent
    side = None
    if ask.side_id is not None:
        find = reading.alleged_side if ask.action in OF_AN_ALLEGED_SIDE else reading.own_side
        if (side := find(store, ask.account, ask.side_id)) is None:
            return None
        allowed = reading.changes_allowed(ask.account, side, ask.now.date())
        if ask.action not in {*OF_AN_ALLEGED_SIDE, *allowed}:
            return NotAllowed()
    how, number = ask.model or ("", 0)
    model = reading.own_side(store, ask.account, number) if how else None
    if how == "reverse":
        if model is None:
            return None
        if "reverse" not in reading.changes_allowed(ask.account, model, ask.now.date()):
            return NotAllowed()
    handler = _FormHandler(store, policy, ask, side, model)
    if ask.typed is not None:
        handler.take(ask.typed, reference)
    return handler.filled


def _form_kind(action: str, side: Side | None) -> FormKind:
    if action == "correct" and side:
        return _FORM_KINDS.get(side.kind, FormKind.REGULATORY)
    return FormKind.INTER_DEALER if action == "terms" else FormKind(action)


class _FormHandler:
    def __init__(
        self,
        store: Connection,
        policy: Policy,
        ask: FormRequest,
        side: Side | None,
        model: Side | None,
    ) -> None:
        self._store, self._policy, self._ask, self._side = store, policy, ask, side
        self._state = StoredState(store)
        self._form_kind = form_kind = _form_kind(ask.action, side)
        dealers = self._dealers()
        self._as_broker = form_kind is FormKind.IDRO and ask.account.role is Role.DEALER
        self._own = None if ask.action in OF_AN_ALLEGED_SIDE else side
        how = ask.model[0] if ask.model and model else None
        answer = messages.mirrored(side) if side and form_kind is FormKind.ALLEGED else None
        repeated = model if how == "resubmit" else answer
        reverses = how == "reverse" or bool(repeated and repeated.terms.street.reversal)
        sections = form_fields.layout(form_kind, answer or side, dealers, self._as_broker, reverses)
        if side and answer:
            known = self._answer_values(side, answer)
        elif side:
            known = form_fields.values_of(side)
        elif model and how == "reverse":
            known = self._reversal_values(model)
        elif model and how == "resubmit":  # Mc5c, which needs the very same terms: v3.0, 4.3.2
            known = form_fields.values_of(model) | {"deadline_condition": "5"}
        else:
            known = self._new_values(model)
        if self._as_broker:
            known["contra_dealer"] = ask.account.name
        elif self._own is None and len(dealers) == 1:
            known["dealer"] = min(dealers)
        self._opened = {
            one.name: known.get(one.name, "") for one in form_fields.fields_of(sections)
        }
        self.filled = FilledForm(form_kind, sections, dict(self._opened), ask.side_id)
        if model and how and reverses:
            self.filled.values[how] = str(model.id)
        if side:
            self.filled.facts = self._facts(side)
            if ask.action in ("correct", "terms"):
                self.filled.open_codes = reasons(side, policy.rules.codes)
            # A digest of the other party's side could be searched for its regulatory data.
            version = basis_of(side).digest if self._own else urlencode(self.filled.facts)
            self.filled.values |= {"version": version, "opened": urlencode(self._opened)}

    def _dealers(self) -> dict[str, str]:
        found = map(self._state.dealer, sorted(scope_of(self._store, self._ask.account).dealers))
        return {one.symbol: f"{one.symbol} {one.name or ''}".strip() for one in found if one}

    def _answer_values(self, alleged: Side, answer: Side) -> Values:
        values = form_fields.values_of(answer)
        values |= {"trade_time": "", "regulatory_price": values["price"]}
        context = DecisionContext(self._state, self._policy, 0)
        # One participant can clear for both dealers.
        for one in reversed_trade(context, [alleged], ()):
            is_ours = one.terms.participant == self._ask.account.name
            if is_ours and (not values["reverses"] or one.terms.dealer == answer.terms.dealer):
                values["reverses"] = format_tid(one.rttm.tid) or ""
        return values

    def _reversal_values(self, undone: Side) -> Values:
        return form_fields.values_of(undone) | {
            "xref": "",
            "side": "Buy" if undone.terms.dealer_sells else "Sell",
            "reverses": format_tid(undone.rttm.tid) or "",
        }

    def _new_values(self, model: Side | None) -> Values:
        today = self._ask.now.date()
        values = {
            "trade_date": today.isoformat(),
            "settlement_date": self._policy.calendar.add(today, 1).isoformat(),
            "kind": SideKind.BILATERAL.value,
            "capacity": "AGEN" if self._form_kind is FormKind.IDRO else "",
        }
        if model is None:
            return values
        copied = form_fields.values_of(model) | {"xref": ""}
        dates = ("trade_date", "settlement_date")
        fresh = dict.fromkeys(("trade_time", "when_issued", "reverses"), "")
        return copied | fresh | {name: values[name] for name in dates}

    def _facts(self, side: Side) -> dict[str, str]:
        terms = side.terms
        if self._own:
            return describe(terms)
        return {
            "Alleged by": f"{terms.dealer or ''} through {terms.participant}".strip(),
            "Their X-REF": terms.xref or "",
            "Your dealer": terms.street.contra_dealer or "",
            "Your side": "Buy" if terms.dealer_sells else "Sell",
            "Their kind": KINDS[side.kind],
            "Reversal": "Yes" if terms.street.reversal else "",
            **match_data(terms),
            "Settlement type": terms.street.settlement_type or "",
            "Settlement adjustment": terms.street.settlement_adjustment or "",
        }

    def take(self, typed: Values, reference: str) -> None:
        filled, side = self.filled, self._side
        fields = form_fields.fields_of(filled.sections)
        filled.values |= {one.name: typed.get(one.name, "") for one in fields if not one.locked}
        if side and typed.get("version") != filled.values["version"]:
            self._merge(dict(parse_qsl(typed.get("opened", ""), True)))
            return
        values, filled.errors = form_fields.read(filled.sections, filled.values)
        is_correction = self._ask.action in ("correct", "terms")
        # A side with codes may be sent as it is, since new reference data can cure it.
        untouched = self._opened.items() <= filled.values.items()
        if side and is_correction and untouched and not side.codes:
            filled.add_error(None, "You have changed nothing.")
        if filled.errors:
            return
        try:
            # Nothing in it depends on the time, so a second click makes the same bytes.
            message = self._message(values)
            sender = self._ask.account.name
            message = replace(message, reference=reference, originator=sender)
            report = Report(encode_mt515(message, ""), from_blotter=True)
        except InvalidTrade as error:
            filled.add_error(COLUMN_OF.get(error.name), form_fields.sentence(error.problem))
        except MessageError as error:
            filled.add_error(None, f"An MT515 cannot say this: {error}.")
        else:
            against = side.id if side and self._form_kind is FormKind.ALLEGED else None
            form = Form(reference, basis_of(self._own) if self._own else None, against)
            if self._passes_check(report, form, typed.get("accepted", "").split()):
                filled.report = inputs.Report(
                    self._ask.account.name, report.wire(), True, form=form
                )

    def _merge(self, opened: Values) -> None:
        """Keep what the user changed, and take the newer value of every other field."""
        filled = self.filled
        filled.newer = []
        for one in form_fields.fields_of(filled.sections):
            was, now = opened.get(one.name, ""), self._opened[one.name]
            if was != now:
                before, after = ((one.options or {}).get(t, t) or "blank" for t in (was, now))
                filled.newer.append(f"{one.label} went from {before} to {after}.")
                if filled.values[one.name] == was:
                    filled.values[one.name] = now
                elif filled.values[one.name] != now:
                    filled.errors[one.name] = f"This would replace the newer value, {after}."

    def _message(self, values: dict[str, Any]) -> MT515:
        account, side, form_kind = self._ask.account, self._side, self._form_kind
        is_participant = account.role is Role.PARTICIPANT
        to_rttm = bool(is_participant and side and side.comparison and side.rttm.in_rttm)
        if side and form_kind is FormKind.DK:
            return replace(messages.of_dk(side, values["dk_reason"]), sender=account.name)
        if side and form_kind is FormKind.ALLEGED:
            return messages.of_answer(side, values)
        if side and form_kind is FormKind.REGULATORY:
            return messages.of_regulatory_data(side, values, to_rttm=to_rttm)

        symbol = side.terms.dealer or "" if side else values["dealer"]
        dealer = self._state.dealer(account.name if self._as_broker else symbol)
        usual = dealer.participant if dealer else side.sender if side else ""
        sender = account.name if is_participant else usual
        if side and form_kind is FormKind.CANCEL:
            return replace(messages.of_cancel(side, to_rttm=to_rttm), sender=sender)
        if form_kind is FormKind.INTER_DEALER:
            usual = account.name
            if "contra_participant" not in values:
                if (contra := self._state.dealer(values["contra_dealer"])) is None:
                    problem = (
                        "is no symbol that the site knows; correct it, or give its participant"
                    )
                    raise InvalidTrade("contra_dealer", problem)
                values["contra_participant"] = contra.participant
        participant = side.terms.participant or "" if side else usual
        return replace(messages.of_trade(form_kind, values, participant, side), sender=sender)

    def _passes_check(self, report: Report, form: Form, accepted: list[str]) -> bool:
        """Tell whether to send it: it has no fault or warning that the user has not been shown."""
        ask, filled = self._ask, self.filled
        checked = check_rtrs(self._store, self._policy, [report], ask.now, ask.account.name, form)
        (outcome,) = checked.outcomes
        open_codes = self._own.codes if self._own else ()
        renamed = self._policy.rules.codes
        known = {*accepted, *NOTHING_TO_CORRECT, *(renamed.get(code, code) for code in open_codes)}
        found = self._doubts(report)
        serious = [one for one in found if doubts.may_be_wrong(one)]
        marks = [doubts.mark(one, self._typed_for(one)) for one in serious]
        marks += [one.code for one in outcome.findings]
        if outcome.status is not Status.REFUSED and known.issuperset(marks):
            filled.warnings = [doubts.sentence(one) for one in found if one not in serious]
            return True
        filled.show(outcome.findings)
        for one in serious:
            filled.add_error(one.column, doubts.sentence(one))
        if outcome.status is not Status.REFUSED:
            filled.may_override, filled.values["accepted"] = True, " ".join(marks)
        return False

    def _doubts(self, report: Report) -> list[Doubt]:
        """A correction is warned only of what it changes."""
        found = Doubts(self._state, self._policy.calendar).about(terms_of_message(report))
        return [
            one
            for one in found
            if self._own is None or self._typed_for(one) != _value_for(one, self._opened)
        ]

    def _typed_for(self, doubt: Doubt) -> str | None:
        return _value_for(doubt, self.filled.values)


def _value_for(doubt: Doubt, values: Values) -> str | None:
    return values.get(doubt.column, values.get(f"regulatory_{doubt.column}"))

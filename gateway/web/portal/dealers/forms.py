"""The forms that enter, correct, cancel and DK a trade."""

from collections.abc import Sequence
from functools import partial

from starlette.responses import Response

from gateway.core.records import Outcome, Side, Stage
from gateway.core.rtrs.portal import STALE
from gateway.engine.sequencer import NotStored
from gateway.reporting.outcomes import Status
from gateway.store.workers import Unanswered
from gateway.web.portal.dealers import pages, sending
from gateway.web.portal.dealers.form_fields import FormKind
from gateway.web.portal.dealers.preparing import (
    OF_AN_ALLEGED_SIDE,
    FilledForm,
    FormRequest,
    NotAllowed,
    prepare,
)
from gateway.web.portal.dealers.reading import Receipt, find_receipt
from gateway.web.portal.request import PortalRequest, Problem, number_in, redirect
from gateway.web.portal.sessions import new_token

_DONE = {"instruct": "reported", "modify": "corrected", "cancel": "cancelled"}
_TONES = {Status.SATISFACTORY: "good", Status.QUESTIONABLE: "warn", Status.UNSATISFACTORY: "bad"}


def _model(request: PortalRequest) -> tuple[str, int] | None:
    for how in ("reverse", "resubmit", "like"):
        if number := _named(request, how):
            return how, number
    return None


def _named(request: PortalRequest, how: str) -> int | None:
    """A link names the side that a form starts from, and the form then carries it."""
    return number_in(request.field(how)) or request.number(how)


async def _prepare(request: PortalRequest, ask: FormRequest) -> FilledForm | Receipt:
    found = await request.backend.workers.run(prepare, request.context.settings.policy(), ask)
    if found is None and ask.action in OF_AN_ALLEGED_SIDE:
        cure = "No unmatched trade against you has this number. It may be matched or withdrawn."
        raise Problem(404, "No such trade", f"Nothing was sent. {cure}" if ask.typed else cure)
    if found is None:
        raise pages.no_such_trade()
    if isinstance(found, NotAllowed):
        cure = "The trade's own page shows how it stands now, and what you may still change."
        raise Problem(409, "This change is not open to you", cure)
    return found


async def _form(request: PortalRequest, action: str) -> Response:
    side_id = None if isinstance(action, FormKind) else pages.side_id(request)
    if action == FormKind.INTER_DEALER and (against := _named(request, "against")):
        action, side_id = FormKind.ALLEGED, against
    typed = None
    if request.is_post:
        typed = {
            name: request.field(name).strip() for name in sorted(request.form) if name != "csrf"
        }
    now = request.context.now()
    ask = FormRequest(request.account, now, action, side_id, typed, _model(request))
    found = await _prepare(request, ask)
    if isinstance(found, Receipt):
        return _answered(request, found)
    if found.report is None:
        status = 200 if typed is None else 422 if found.newer is None else 409
        return _show(request, found, status, new_token())
    if request.is_restored:
        found.values["accepted"] = request.field("accepted")
        return _show(request, found, 200, request.field("token"))

    assert found.report.form
    try:
        await sending.send(request, [found.report])
    except NotStored as error:
        # The same token, so that if the report did land, sending it again is only a resend.
        found.values["accepted"] = request.field("accepted")
        found.add_error(
            None, f"It may not have been stored, because {error}. Send it again as it is."
        )
        return _show(request, found, 503, request.field("token"))
    try:
        reference = found.report.form.reference
        receipt = await request.backend.workers.run(find_receipt, request.account, reference)
    except Unanswered:
        receipt = None
    if receipt is None:
        request.tell("The report is stored. This list shows how it was answered.")
        return redirect("/portal/sent")
    if receipt.status is not Status.REFUSED:
        return _answered(request, receipt, found.warnings)
    # Something came between the check and the report.
    if any(one.cause == STALE for one in receipt.findings):
        again = await _prepare(request, ask._replace(typed={**(typed or {}), "token": new_token()}))
        found = again if isinstance(again, FilledForm) else found
    if found.newer is None:
        found.show(receipt.findings)
    return _show(request, found, 409, new_token())


def _show(request: PortalRequest, filled: FilledForm, status: int, token: str) -> Response:
    return request.render("dealers/form.html", status, form=filled, token=token)


def _answered(request: PortalRequest, receipt: Receipt, warnings: Sequence[str] = ()) -> Response:
    entry, status = receipt.entry, receipt.status
    if status is Status.PENDED:
        request.tell(
            f"The report of {entry.xref} is pended: it is stored with its time of receipt, and "
            "will be decided after the next Open. Look here then for its answer.",
            "warn",
        )
        return redirect("/portal/sent")
    if status is Status.REFUSED:
        request.tell("This form was sent before, and was refused.", "bad")
        return redirect("/portal/sent")
    if entry.side is None:
        request.tell(f"You have DKed {entry.xref}, and its submitter has been told.")
        return redirect("/portal/alleged")
    if entry.journal.outcome is Outcome.NOT_APPLIED:
        request.tell("The correction changed nothing, and the trade stands as it was.", "warn")
    elif entry.record == "cancel":
        request.tell(f"{entry.xref} is cancelled.")
    else:
        done = _DONE[entry.record or ""]
        said = [f"{entry.xref} is {done}, and RTRS finds it {status}."]
        tone = _TONES.get(status, "")
        if entry.side.comparison and (entry.record == "instruct" or not entry.side.trade_id):
            match, at_best = _match(entry.side)
            said.append(match)
            tone = at_best if tone == "good" else tone
        tone = "warn" if warnings and tone != "bad" else tone
        request.tell(" ".join([*said, *warnings]), tone)
    return redirect(f"/portal/trades/{entry.side.id}")


def _match(side: Side) -> tuple[str, str]:
    """Say whether a side has matched, and in what tone."""
    street = side.terms.street
    if side.rttm.stage is Stage.PURGED:
        return "It was purged, and can no longer match.", "warn"
    if side.trade_id is None:
        waits = f"It has not matched: it waits for the side of {street.contra_participant}."
        return (f"{waits} Until then the trade stands." if street.reversal else waits), ""
    if not street.reversal:
        return "It has matched.", "good"
    if side.rttm.reverses is None:
        return "It has matched, but has reversed no trade.", "warn"
    return f"It has matched, and has reversed trade {side.rttm.reverses}.", "good"


customer = partial(_form, action=FormKind.CUSTOMER)
idro = partial(_form, action=FormKind.IDRO)
inter_dealer = partial(_form, action=FormKind.INTER_DEALER)
correct = partial(_form, action="correct")
terms = partial(_form, action="terms")
cancel = partial(_form, action="cancel")
dk = partial(_form, action="dk")

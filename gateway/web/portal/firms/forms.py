"""The forms that enter, correct, cancel and reverse a TRACE trade."""

import json
from functools import partial

from starlette.responses import Response

from gateway.core.trace import hours
from gateway.engine.sequencer import NotStored
from gateway.reporting.reports import reference_for
from gateway.store.workers import Unanswered
from gateway.web.portal.dealers import sending
from gateway.web.portal.firms import locks, pages, wording
from gateway.web.portal.firms.preparing import Action, FilledForm, FormRequest, NotAllowed, prepare
from gateway.web.portal.firms.receipts import find_receipt
from gateway.web.portal.request import PortalRequest, redirect
from gateway.web.portal.sessions import new_token

_DONE = {
    Action.ENTER: "TRACE has accepted the trade.",
    Action.CORRECT: "TRACE has accepted the correction, under this new control number.",
    Action.CANCEL: "TRACE has accepted the cancel.",
    Action.REVERSE: "TRACE has accepted the reversal.",
}


def _is_open(request: PortalRequest) -> bool:
    return hours.is_open(request.context.now(), request.context.settings.policy())


async def _form(request: PortalRequest, action: Action) -> Response:
    workers = request.backend.workers
    number = (
        (request.number("like") or 0) if action is Action.ENTER else pages.control_number(request)
    )
    if not request.is_post:
        return await _answer(request, action, number, None, "")
    typed = {name: request.field(name).strip() for name in sorted(request.form) if name != "csrf"}
    reference = reference_for(json.dumps([action, number, typed]).encode())
    async with locks.in_turn(request):
        receipt = await workers.run(find_receipt, request.account.name, reference)
        if receipt and receipt.control_number:
            request.tell("This form had been sent, and was not sent again. Here is its trade.", "")
            return redirect(wording.link(receipt.control_number))
        rejected = receipt.reason if receipt else ""
        return await _answer(request, action, number, typed, reference, rejected)


async def _answer(
    request: PortalRequest,
    action: Action,
    number: int,
    typed: dict[str, str] | None,
    reference: str,
    rejected: str = "",
) -> Response:
    """`rejected` is TRACE's reason, if this very form has been sent before."""
    ask = FormRequest(request.account, request.context.now(), action, number, typed, reference)
    filled = await request.backend.workers.run(prepare, request.context.settings.policy(), ask)
    if filled is None:
        raise pages.no_such_trade()
    if isinstance(filled, NotAllowed):
        request.tell(f"Nothing was sent: you cannot {action} this trade as it now stands.", "bad")
        return redirect(wording.link(number))
    if rejected:
        filled.errors, filled.report = {}, None
        filled.reject(rejected)
    if filled.report is None:
        return _show(request, filled, 200 if typed is None else 422, new_token())
    if request.is_restored:
        return _show(request, filled, 200, request.field("token"), request.field("accepted"))
    try:
        await sending.send(request, [filled.report])
        receipt = await request.backend.workers.run(find_receipt, request.account.name, reference)
    except (NotStored, Unanswered) as error:
        # The same token, so that if the report did land, sending it again finds its receipt.
        why = error if isinstance(error, NotStored) else "its answer could not be read"
        filled.add_error(None, f"It may not have been stored: {why}. Send it again as it is.")
        return _show(request, filled, 503, request.field("token"), request.field("accepted"))
    assert receipt
    if receipt.control_number is None:  # something came between the check and the report
        filled.reject(receipt.reason)
        return _show(request, filled, 409, new_token())
    if receipt.is_late:
        request.tell(f"{_DONE[action]} It is marked SLD, as reported late.", "warn")
    else:
        request.tell(_DONE[action])
    return redirect(wording.link(receipt.control_number))


def _show(
    request: PortalRequest, filled: FilledForm, status: int, token: str, accepted: str = ""
) -> Response:
    return request.render(
        "firms/form.html",
        status,
        form=filled,
        token=token,
        accepted=filled.doubts or accepted,
        facts=wording.describe(filled.trade) if filled.trade else {},
        in_doubt=status == 503,
        is_open=_is_open(request),
    )


enter = partial(_form, action=Action.ENTER)
correct = partial(_form, action=Action.CORRECT)
cancel = partial(_form, action=Action.CANCEL)
reverse = partial(_form, action=Action.REVERSE)

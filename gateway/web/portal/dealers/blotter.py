"""Blotter upload: a preview that changes nothing, and then a send that is confirmed."""

import asyncio
import shutil
import tempfile
from pathlib import Path

from starlette.datastructures import UploadFile
from starlette.responses import Response

from gateway.base.errors import GatewayError
from gateway.engine.sequencer import NotStored
from gateway.reporting.blotter import COLUMNS
from gateway.store.workers import Unanswered
from gateway.web.portal.dealers import previewing, sending
from gateway.web.portal.request import PortalRequest, Problem, redirect
from gateway.web.portal.sessions import Upload, new_token

_LONGEST_NAME = 80


async def upload(request: PortalRequest) -> Response:
    file = request.form.get("file")
    if not isinstance(file, UploadFile) or not file.filename:
        return _ask_for_file(
            request, *((422, "Choose a file.") if request.is_post else (200, None))
        )
    name = file.filename[:_LONGEST_NAME]
    policy, now = request.context.settings.policy(), request.context.now()
    try:
        with tempfile.NamedTemporaryFile(prefix="rtrs-blotter-") as copy:
            await asyncio.to_thread(shutil.copyfileobj, file.file, copy)
            await asyncio.to_thread(copy.flush)
            preview = await request.backend.workers.run_long(
                previewing.preview, policy, request.account.name, now, Path(copy.name), name
            )
    except GatewayError as error:
        return _ask_for_file(request, 503 if isinstance(error, Unanswered) else 422, str(error))
    assert request.session
    request.session.upload = held = Upload(new_token(), name, preview.sendable, preview.packs)
    return request.render("dealers/preview.html", preview=preview, upload=held)


def _ask_for_file(request: PortalRequest, status: int, error: str | None) -> Response:
    return request.render(
        "dealers/blotter.html", status, error=error, columns=COLUMNS, rows=previewing.MOST_ROWS
    )


async def send(request: PortalRequest) -> Response:
    assert request.session
    held = request.session.upload
    if held is None or held.token != request.field("token"):
        cure = "Upload the file again. Rows that were already sent will not be sent twice."
        raise Problem(409, "This preview is out of date", cure)
    try:
        async with held.sending:  # a second click waits for the first, and finds nothing left
            while held.packs:
                await sending.send(request, previewing.unpack(held.packs[0]))
                del held.packs[0]
    except NotStored as error:
        cure = f"Not every row was stored, because {error}. Reload this page to send the rest."
        raise Problem(503, "The blotter was interrupted", cure) from None
    sent = f"Sent {held.reports:,} report{'' if held.reports == 1 else 's'} from {held.name}."
    if request.day_is_open:
        request.tell(sent)
    else:
        request.tell(f"{sent} They are pended, and will be decided after the next Open.", "warn")
    return redirect("/portal/sent")

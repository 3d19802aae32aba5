"""The pages: a preview that changes nothing, a send that is confirmed, and each row's answer."""

import asyncio
import shutil
import tempfile
from collections.abc import Awaitable, Callable, Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from sqlite3 import Connection

from starlette.datastructures import UploadFile
from starlette.responses import Response

from gateway.base.errors import GatewayError
from gateway.core.inputs import Report
from gateway.core.policy import Policy
from gateway.core.reference import Account
from gateway.engine.sequencer import NotStored
from gateway.reference.header import Column
from gateway.reporting.outcomes import Status
from gateway.store.workers import Unanswered
from gateway.web.portal import upload_rows
from gateway.web.portal.downloads import Pieces, download
from gateway.web.portal.request import PortalRequest, Problem, redirect
from gateway.web.portal.sessions import new_token
from gateway.web.portal.upload_rows import Upload
from gateway.web.portal.uploads.files import MOST_ROWS, Files

_LONGEST_NAME = 80


@dataclass(frozen=True)
class Blotter:
    """`upload` is the handler of `path`, and `send` that of `path`/send."""

    path: str
    template: str  # asks for the file, with `uploads/parts.html`
    system: str  # RTRS or TRACE
    reference: str  # what the system calls a firm's own
    columns: Sequence[Column]
    preview: Callable[[Connection, Policy, Account, datetime, Files], upload_rows.Preview]
    read_answer: upload_rows.ReadAnswer
    # Gives how many it withheld, if it withholds any, or raises NotStored.
    submit: Callable[[PortalRequest, Sequence[Report]], Awaitable[int | None]]
    # Gives a row whose trade has changed since the preview, unless `submit` allows for that.
    find_outdated: Callable[[Connection, Account, upload_rows.Preview], int | None] | None = None

    async def upload(self, request: PortalRequest) -> Response:
        if not request.is_post:
            token = request.query("upload")
            return await self._show(request, _held(request, token)) if token else self._ask(request)
        given = {
            field: file
            for field in ("file", "map")
            if isinstance(file := request.form.get(field), UploadFile) and file.filename
        }
        if "file" not in given:
            return self._ask(request, 422, "Choose a file.")
        policy, now = request.context.settings.policy(), request.context.now()
        try:
            with tempfile.TemporaryDirectory(prefix="rtrs-blotter-") as folder:
                files = await asyncio.to_thread(_saved, given, Path(folder))
                preview = await request.backend.workers.run_long(
                    self.preview, policy, request.account, now, files
                )
        except GatewayError as error:
            return self._ask(request, 503 if isinstance(error, Unanswered) else 422, str(error))
        assert request.session
        request.session.upload = held = Upload(new_token(), files.names[files.blotter], preview)
        return redirect(self._address(held))

    async def send(self, request: PortalRequest) -> Response:
        held = _held(request, request.field("token"))
        preview = held.preview
        chosen = frozenset(one for one in preview.choices if request.field(one.name))
        if held.chosen is None and not (preview.ready or chosen):
            request.tell("Nothing was sent, since no row was ticked.", "warn")
            return redirect(self._address(held))
        try:
            async with held.sending:  # a second click waits for the first, and finds nothing left
                if held.chosen is None:
                    await self._require_current(request, preview)
                    held.chosen = chosen
                while held.packs_sent < len(preview.rows):
                    chosen_rows = (
                        row
                        for row in preview.rows[held.packs_sent]
                        if upload_rows.is_sent(row, held.chosen)
                    )
                    if reports := [row.report for row in chosen_rows if row.report]:
                        withheld = await self.submit(request, reports) or 0
                        held.reports_sent += len(reports) - withheld
                    held.packs_sent += 1
                    await asyncio.sleep(0)  # packs with nothing to send must not hold the feed up
        except NotStored as error:
            cure = f"Not every row was stored, because {error}. Reload this page to send the rest."
            raise Problem(503, "The blotter was interrupted", cure) from None
        return redirect(self._address(held))

    async def _require_current(self, request: PortalRequest, preview: upload_rows.Preview) -> None:
        run = request.backend.workers.run_long
        if self.find_outdated and (row := await run(self.find_outdated, request.account, preview)):
            cure = f"The trade of row {row} has been reported or changed since the preview."
            raise Problem(409, "Nothing was sent", f"{cure} Upload the file again.")

    def _address(self, held: Upload) -> str:
        return f"{self.path}?upload={held.token}"

    def _ask(self, request: PortalRequest, status: int = 200, error: str | None = None) -> Response:
        return request.render(
            self.template, status, error=error, columns=self.columns, rows=MOST_ROWS
        )

    async def _show(self, request: PortalRequest, held: Upload) -> Response:
        table, preview = held.preview.table, held.preview
        is_sent = held.packs_sent == len(preview.rows)
        if is_sent and held.chosen is not None:
            known = held.answers
            if known is None or (Status.PENDED in known.counts and request.day_is_open):
                known = held.answers = await request.backend.workers.run_long(
                    upload_rows.answered,
                    self.read_answer,
                    request.account,
                    preview.rows,
                    held.chosen,
                )
            table = known
        status = request.query("answer") if request.query("answer") in table.counts else None
        if request.query("as") == "csv":
            name = "answers.csv" if is_sent else "preview.csv"
            return await download(request, name, _in_turns(table.as_csv(status)))
        skipped = request.number("after") or 0
        shown, count = table.page(status, skipped)
        return request.render(
            "uploads/answers.html" if is_sent else "uploads/preview.html",
            blotter=self,
            upload=held,
            table=table,
            tones=upload_rows.TONES,
            status=status,
            rows=shown if is_sent else sorted(shown, key=lambda row: row.number),
            skipped=skipped,
            count=count,
            page_rows=upload_rows.PAGE_ROWS,
        )


def _held(request: PortalRequest, token: str) -> Upload:
    held = request.session.upload if request.session else None
    if held is None or held.token != token:
        cure = "Upload the file again. Rows that were already sent will not be sent twice."
        raise Problem(409, "This preview is out of date", cure)
    return held


async def _in_turns(pieces: Iterator[bytes]) -> Pieces:
    for piece in pieces:
        yield piece
        await asyncio.sleep(0)


def _saved(given: dict[str, UploadFile], folder: Path) -> Files:
    for field, file in given.items():
        with (folder / field).open("wb") as copy:
            shutil.copyfileobj(file.file, copy)
    names = {folder / field: (file.filename or "")[:_LONGEST_NAME] for field, file in given.items()}
    return Files(folder / "file", folder / "map" if "map" in given else None, names)

"""A subscriber's files: comprehensive files, replay files and yearly sets.

Subscription specification, "Manual File Retrieval Through a Web User Interface". Offering the last
two here is ours: the MSRB gives replay files by its web API, and yearly sets on a disc.
"""

from itertools import groupby

from starlette.responses import FileResponse, Response

from gateway.core.records import FileKind
from gateway.files.builder import file_name
from gateway.files.publisher import NotBuilt
from gateway.store.queries import public
from gateway.web.portal import regulators
from gateway.web.portal.access import COMPREHENSIVE_FILE, REPLAY_FILE, YEARLY_SET
from gateway.web.portal.filters import read_date
from gateway.web.portal.request import PortalRequest, Problem

_KINDS = {"T1": FileKind.T1, "T5": FileKind.T5, "T20": FileKind.T20}


async def files(request: PortalRequest) -> Response:
    publisher = request.backend.files
    posted = [
        one
        for one in await request.backend.workers.run(public.posted_files)
        if one.day < publisher.today() and not publisher.has_expired(one.kind, one.day)
    ]
    replays = [one for one in posted if one.kind is FileKind.REPLAY]
    posted = [one for one in posted if one.kind is not FileKind.REPLAY]
    latest = (next((one for one in posted if one.kind is kind), None) for kind in _KINDS.values())
    days = groupby(posted, lambda one: one.day)
    return request.render(
        "files.html",
        current=[one for one in latest if one] if request.may_open(COMPREHENSIVE_FILE) else None,
        archive=[{one.kind: one for one in some} for _, some in days],
        replays=replays if request.may_open(REPLAY_FILE) else None,
        years=await _years(request) if request.may_open(YEARLY_SET) else None,
        this_year=publisher.today().year,
        kinds=list(_KINDS.values()),
        name_of=file_name,
    )


async def comprehensive_file(request: PortalRequest) -> Response:
    return await _file(request, _KINDS.get(request.http.path_params["kind"]))


async def replay_file(request: PortalRequest) -> Response:
    return await _file(request, FileKind.REPLAY)


async def _file(request: PortalRequest, kind: FileKind | None) -> Response:
    day = read_date(request.http.path_params["day"])
    try:
        path = await request.backend.files.find(kind, day) if kind and day else 404
    except NotBuilt:
        raise Problem(503, "The file is not ready", "Try again, or tell the operator.") from None
    if path == 402:
        raise Problem(410, "This file has expired", "The list has the files that are kept.")
    if isinstance(path, int):
        raise Problem(404, "No such file", "The list has the files that have been posted.")
    return FileResponse(path, filename=path.name, media_type="application/octet-stream")


async def yearly_set(request: PortalRequest) -> Response:
    if request.http.path_params["year"] not in [str(one.year) for one in await _years(request)]:
        raise Problem(404, "No such year", "The list has the years that you may download.")
    return await regulators.historical_file(request)


async def _years(request: PortalRequest) -> list[public.Year]:
    """The present year's set has the trades of this minute, which are real-time data."""
    found, now = await request.backend.workers.run(public.years), request.context.now()
    return [one for one in found if request.account.real_time or one.year < now.year]

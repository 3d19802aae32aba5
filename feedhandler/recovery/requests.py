"""What the recovery machine asks of its transport, and the answers that it takes."""

from datetime import date

from msgspec import Struct

from protocol.feed import ErrorKind


class GetFile(Struct, frozen=True):
    """Download a day's replay file. With `peek`, only learn whether it is on offer.

    With `compare`, the stream already has the day, and takes nothing from the file.
    """

    day: date
    peek: bool = False
    compare: bool = False


class ReadFile(Struct, frozen=True):
    """Pass on the next lines of the file that was downloaded, or say that it has ended."""


class GetNext(Struct, frozen=True):
    """Ask the web API for the source's current day. With `brief`, give up within seconds."""

    begin: int
    end: int | None = None
    brief: bool = False


class Plan(Struct, frozen=True):
    """What to do next: the request, or else wait until `until`.

    With `listen` the socket is kept up and read meanwhile, and the request is dropped if the
    machine stops asking for it. With `rest` the socket is to be closed first. `essential` says
    that the stream cannot go on without the request.
    """

    request: GetFile | ReadFile | GetNext | None = None
    listen: bool = False
    rest: bool = False
    essential: bool = False
    until: float = float("inf")


class Refusal(Struct, frozen=True):
    """A web request failed. `status` is None if it had no answer."""

    status: int | None
    reason: str


class HangUp(Struct, frozen=True):
    """Tells the transport to drop the connection. `refusal` is the server's, if it gave one."""

    reason: str
    refusal: ErrorKind | None = None

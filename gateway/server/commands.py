"""Carries out an operator's commands on a site, whether or not its gateway is running."""

import secrets
import socket
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from itertools import islice

import msgspec

from gateway.base.errors import GatewayError
from gateway.core.inputs import BeginImport, Command, CompleteImport, StageReference
from gateway.core.policy import Policy
from gateway.core.reference import Dealer, Firm, Security
from gateway.engine.sequencer import NotStored, Sequencer, Submission
from gateway.ops.status.report import StatusReport
from gateway.server.admin import LENGTH_BYTES, Answer, Request, explain, frame
from gateway.site.folder import Site, SiteBusy
from gateway.store import database

_WAIT_FOR_SITE_SECONDS = 30
_ROWS_A_BATCH = 500
_STATUS_SECONDS = 10


class RunningGateway:
    """A connection to a gateway's admin socket."""

    def __init__(self, site: Site, patience_seconds: float | None = None) -> None:
        self._socket = socket.socket(socket.AF_UNIX)
        self._socket.settimeout(patience_seconds)
        try:
            with site.admin_address() as address:
                self._socket.connect(address)
        except BaseException:
            self._socket.close()
            raise
        self._incoming = self._socket.makefile("rb")

    def close(self) -> None:
        self._incoming.close()
        self._socket.close()

    def ask(self, request: Request) -> int:
        """Return the site's time once the request is carried out."""
        return self.answer_to(request).now

    def answer_to(self, request: Request) -> Answer:
        try:
            self._socket.sendall(frame(request))
            length = int.from_bytes(self._incoming.read(LENGTH_BYTES))
            answer = msgspec.msgpack.decode(self._incoming.read(length), type=Answer)
        except TimeoutError:
            raise GatewayError(
                "The gateway is running, but does not answer: see its log, or restart it."
            ) from None
        except (OSError, msgspec.DecodeError):
            raise GatewayError(
                "The gateway stopped before it answered: see its log, and run the command again."
            ) from None
        if answer.error:
            raise GatewayError(answer.error)
        return answer


def running_gateway(
    site: Site, patience_seconds: float | None = None, cure: str = "start it with `serve`"
) -> "closing[RunningGateway]":
    try:
        return closing(RunningGateway(site, patience_seconds))
    except (FileNotFoundError, ConnectionError):
        raise GatewayError(f"No gateway is serving {site.folder}: {cure}.") from None


def statuses_after(site: Site, request: Request) -> Iterator[StatusReport]:
    """Ask each gateway that is serving the site: its own, and then any playbacks."""
    for data in (site.data, *sorted(path.parent for path in site.data.glob("*/admin.sock"))):
        try:
            gateway = RunningGateway(Site(site.folder, data), _STATUS_SECONDS)
        except (FileNotFoundError, ConnectionError):
            continue
        with closing(gateway):
            status = gateway.answer_to(request).snapshot
        assert status
        yield status


@contextmanager
def commands_for(site: Site) -> Iterator[Callable[[Command], object]]:
    """Yield a function that returns once its command is on disk, or raises `GatewayError`."""
    give_up_at = time.monotonic() + _WAIT_FOR_SITE_SECONDS
    with ExitStack() as stack:
        while (run := _reach(site, stack, give_up_at)) is None:
            time.sleep(0.1)  # a gateway is starting or stopping, or another command is running
        yield run


def _reach(site: Site, stack: ExitStack, give_up_at: float) -> Callable[[Command], object] | None:
    try:
        stack.enter_context(site.lock())
    except SiteBusy:
        with suppress(FileNotFoundError, ConnectionError):
            return stack.enter_context(closing(RunningGateway(site))).ask
        if time.monotonic() > give_up_at:
            raise
        return None
    sequencer = Sequencer(
        stack.enter_context(closing(database.open_store(site.store_file))), Policy()
    )
    if sequencer.checkpoint().stream_position:
        raise GatewayError(
            f"{site.folder} is in a cluster and is not running: use the cluster's active site."
        )

    def run(command: Command) -> None:
        submission = Submission(command, at=0)  # with no time, the site's clock does not start
        sequencer.run(deque([submission]), None)
        with suppress(NotStored):  # it is on disk, and the next command would say so
            sequencer.commit()  # or a reader would wait for as long as this one is open
        if submission.error:
            raise GatewayError(explain(submission.error))

    return run


def import_records(
    site: Site, records: Iterable[Security | Dealer | Firm], *, fill_in: bool = False
) -> int:
    """Add or update all the records, or none if reading them raises. Return how many."""
    remaining, count, token = iter(records), 0, secrets.randbits(63)
    with commands_for(site) as run:
        run(BeginImport(token))
        while rows := list(islice(remaining, _ROWS_A_BATCH)):
            securities = [row for row in rows if isinstance(row, Security)]
            dealers = [row for row in rows if isinstance(row, Dealer)]
            firms = [row for row in rows if isinstance(row, Firm)]
            run(StageReference(securities, dealers, firms, fill_in, token))
            count += len(rows)
        run(CompleteImport(token))
    return count

"""Starts the whole way to NSCC, sends an export along it, and leaves it up for the user's own."""

import asyncio
import shlex
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from datetime import datetime, timedelta
from pathlib import Path

from feedhandler import Feed, Received, Trade
from gateway.base.errors import GatewayError
from gateway.dealer.exchange import eastern_now
from gateway.lab.nscc.chain import FIRM, PARTICIPANT, SUBSCRIBER, Chain, words
from gateway.lab.nscc.programs import HOST, Program, listens
from gateway.lab.nscc.rabbitmq import RabbitMq
from protocol.business_days import CLOSE_TIME, OPEN_TIME, BusinessCalendar

Say = Callable[[str], None]

_QUEUES = {"send-to": "to-nscc", "replies-from": "from-nscc"}
_COLUMNS = "xref,action,side,par,price,cusip,trade_date,trade_time,settlement_date"
_ROWS = (
    "R1,New,Sell,10000,99.5",
    "R2,New,Buy,50000,101.125",
    "R3,New,Sell,25000,101.75",
    "R2,Modify,Buy,50000,101.25",
    "R3,Cancel,Sell,25000,101.75",
)
_PATIENCE_SECONDS = 60
_MARGIN = timedelta(minutes=30)


def starting_time(now: datetime) -> datetime:
    """Return the present if RTRS is open for a while yet, or else 10:30 on the last day it was."""
    calendar, today = BusinessCalendar(), now.date()
    opens, closes = (datetime.combine(today, one) for one in (OPEN_TIME, CLOSE_TIME))
    if calendar.is_business_day(today) and now >= opens + _MARGIN:
        if now < closes - _MARGIN:
            return now.replace(microsecond=0)
    else:
        today = calendar.add(today, -1)
    return datetime(today.year, today.month, today.day, 10, 30)


def rehearse(rabbitmq: Path, seconds: float, say: Say) -> None:
    """Raise unless each sample report is accepted and published. Then stay up for `seconds`."""
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="rtrs-rehearsal-")))
        say("Starting a throwaway way to NSCC. Nothing leaves this machine or is reported:")
        say("  exports > watch > forward > RabbitMQ > stand-in for NSCC > gateway > feed\n")
        chain = Chain(folder, starting_time(eastern_now()))
        (folder / "broker").mkdir()
        certificate, key = (chain.upstream.certs / name for name in ("server.pem", "server.key"))
        queues: dict[str, dict[str, object]] = {name: {} for name in _QUEUES.values()}
        gateway = stack.enter_context(chain.gateway())
        broker = stack.enter_context(
            RabbitMq(rabbitmq, folder / "broker", certificate, key, queues)
        )
        link: dict[str, object] = {"amqp": broker.url, "amqp-password-file": broker.password_file}
        link |= {option: f"/queues/{name}" for option, name in _QUEUES.items()}
        link |= {"ca": chain.upstream.ca_file}
        gateway.wait_until(lambda: listens(chain.upstream_port))
        stand_in, forward = map(stack.enter_context, (chain.stand_in(link), chain.forward(link)))
        forward.wait_until(lambda: listens(chain.local_port))
        watch = stack.enter_context(chain.watch(chain.to_local()))
        programs = (gateway, broker, stand_in, forward, watch)

        outcomes = _Outcomes(watch, programs, say)
        _send_sample(chain, outcomes, say)
        if seconds:
            _invite(chain, seconds, say)
            with suppress(KeyboardInterrupt):
                outcomes.show_for(seconds)


class _Outcomes:
    """Shows what `watch` prints."""

    def __init__(self, watch: Program, programs: Sequence[Program], say: Say) -> None:
        self.lines: list[str] = []
        self._watch, self._programs, self._say = watch, programs, say
        self._remarks = 0

    def show_for(self, seconds: float, until_lines: int | None = None) -> None:
        ends_at = time.monotonic() + seconds
        while time.monotonic() < ends_at and len(self.lines) < (until_lines or sys.maxsize):
            time.sleep(0.05)
            for program in self._programs:
                program.check()
            remarks = _whole_lines(self._watch.log)[self._remarks :]
            lines = _whole_lines(self._watch.output)[len(self.lines) :]
            self._remarks += len(remarks)
            self.lines += lines
            for line in (*remarks, *lines):
                self._say(f"  {line}")


def _whole_lines(path: Path) -> list[str]:
    return path.read_text(errors="replace").split("\n")[:-1]


def _send_sample(chain: Chain, outcomes: _Outcomes, say: Say) -> None:
    traded = chain.clock - timedelta(minutes=1)
    settles = BusinessCalendar().add(traded.date(), 1)
    rest = f"93974DUH9,{traded:%F,%T},{settles},ABCD,{PARTICIPANT},Principal"
    rows = [f"{_COLUMNS},dealer,participant,capacity", *(f"{row},{rest}" for row in _ROWS)]
    (chain.exports / "sample.csv").write_text("\n".join(rows) + "\n")
    say(f"The gateway's clock says {chain.clock:%F %H:%M} Eastern. Of sample.csv, `watch` says:")
    outcomes.show_for(_PATIENCE_SECONDS, len(_ROWS))
    accepted = sum("satisfactory" in line.split() for line in outcomes.lines)
    published = asyncio.run(_count_published(chain, accepted))
    counts = f"{len(_ROWS)} reports sent, {accepted} accepted, {published} on the feed"
    if not len(_ROWS) == accepted == published:
        raise GatewayError(f"The rehearsal failed ({counts}): see what `watch` said above.")
    say(f"\nOK: {counts}.")


async def _count_published(chain: Chain, expected: int) -> int:
    password, count = chain.password_file(SUBSCRIBER).read_text(), 0
    feed = Feed(
        HOST,
        chain.feed_port,
        user=SUBSCRIBER,
        password=password,
        ca=chain.upstream.ca_file,
        web_port=chain.web_port,
    )
    with suppress(TimeoutError):
        async with asyncio.timeout(_PATIENCE_SECONDS), feed:
            async for event in feed.events():
                count += isinstance(event, Received) and isinstance(event.message, Trade)
                if count >= expected:
                    break
    return count


def _invite(chain: Chain, seconds: float, say: Say) -> None:
    def login(account: str) -> dict[str, object]:
        return {"user": account, "password-file": chain.password_file(account)}

    def command(*parts: object) -> None:
        say(f"  {shlex.join(map(str, parts))}")

    feed = {
        "host": HOST,
        "port": chain.feed_port,
        "web-port": chain.web_port,
        "ca": chain.upstream.ca_file,
    }
    say(f"\nIt stays up for {seconds:g} seconds, or until Ctrl-C. Its logs are in {chain.folder}.")
    if abs(eastern_now() - chain.clock) > _MARGIN:
        say("RTRS is closed, so the gateway's clock is set back. The senders go by this machine's:")
        say("they will call its trades late, and may misdate reports to TRACE.")
    say(f"Add rows to {chain.exports / 'sample.csv'}, or put other exports beside it. Or try:")
    command("rtrs-dealer", "status", "--spool", chain.spool)
    command("rtrs-dealer", "timeliness", "--spool", chain.spool)
    own = {**chain.to_local(), **login(PARTICIPANT), "spool": chain.spool}
    command("rtrs-dealer", "cancel", "R1", *words(own))
    command("rtrs-gateway", "status", chain.local.folder)
    command("rtrs-feed", "tail", *words(feed | login(SUBSCRIBER)))
    say("Your own software, and TRACE's reports, can use the forwarding site's queue:")
    to_trace = {**chain.to_local(), **login(FIRM), "spool": chain.folder / "trace-spool"}
    command("rtrs-dealer", "submit", "FILE", *words(to_trace))

"""The way to NSCC as real processes, with a dealer's program in front that trusts each PUBACK."""

import asyncio
import json
import sqlite3
from collections import defaultdict
from contextlib import ExitStack, closing, suppress
from datetime import timedelta
from typing import NamedTuple

from gateway.base.mqtt_client import LinkLost
from gateway.dealer import Action, Login
from gateway.dealer.links import Reply, Stored, connect
from gateway.dealer.settling import settle, spool_to_settle
from gateway.lab.nscc.chain import FIRM, PARTICIPANT, Chain
from gateway.lab.nscc.programs import HOST, listens
from gateway.lab.universe import BUREAU
from gateway.store.trace import TRADE
from protocol.iso15022 import decode_mt509, decode_mt515
from tests.gateway.dealer.samples import AT, report
from tests.support.sites import settled

_ACTIONS = {"New": Action.INSTRUCT, "Modify": Action.MODIFY, "Cancel": Action.CANCEL}
_MUNICIPAL = (
    "xref,action,par,cusip,side,price,trade_date,trade_time,settlement_date,dealer,participant,"
    "capacity\n",
    "{},{},{}000,93974DUH9,S,100,2026-03-02,09:25:00,2026-03-03,ABCD,1563,P\n",
)
_CORPORATE = (
    "reference,action,volume,symbol,side,price,trade_date,trade_time,rpid,cpid,capacity\n",
    "{},{},{},ACME.GA,S,99.5,2026-03-02,09:25:00,CLRG,C,P\n",
)


class Route(NamedTuple):
    forwards: bool  # `watch` and the dealer's program send to `forward`
    has_broker: bool
    to_trace: bool = False  # of what `watch` sends

    def __str__(self):
        hops = ["forward"] * self.forwards + ["broker"] * self.has_broker
        return "-".join(["watch", *hops, "trace" if self.to_trace else "rtrs"])


def broker_link(rabbitmq):
    words = rabbitmq.options(rabbitmq.broker())
    return {name[2:]: value for name, value in zip(words[::2], words[1::2], strict=True)}


class Dealer:
    """It never sends again what was acknowledged, so nothing hides a report that is then lost."""

    def __init__(self, login):
        self.login, self.sent, self.unacknowledged = login, [], {}
        self.replies = defaultdict(list)

    def add(self, xref, action, size):
        one = report(xref=xref, action=_ACTIONS[action], par=size * 1000)
        self.unacknowledged[len(self.sent)] = one.wire(self.login.password)
        self.sent.append(one.reference)

    async def run(self):
        while True:
            with suppress(LinkLost):
                async with connect(self.login, False) as link:
                    await self._converse(link)
            await asyncio.sleep(0.05)

    async def _converse(self, link):
        last = -1
        while True:
            for number in [one for one in self.unacknowledged if one > last]:
                link.send(last := number, self.unacknowledged[number])
            for event in await link.events(0.02):
                if isinstance(event, Stored):
                    del self.unacknowledged[event.report_id]
                elif isinstance(event, Reply):
                    reply = decode_mt509(event.payload)
                    self.replies[reply.related_reference].append(reply.status)
                    link.acknowledge(event)


class Way(ExitStack):
    def start(self, folder, route, rabbitmq):
        # Through a broker the host dates a report to TRACE, so it goes as-of. Then so must all.
        self.chain = chain = Chain(folder, AT + timedelta(days=route.to_trace))
        self.route, self.dealer = route, None
        self.programs = {"gateway": self.enter_context(chain.gateway())}
        direct = {"port": chain.upstream_port, "ca": chain.upstream.ca_file}
        link = direct | {"upstream" if route.forwards else "host": HOST}
        if route.has_broker:
            link = broker_link(rabbitmq)
            self.programs |= {"broker": rabbitmq}
            self.programs |= {"stand-in": self.enter_context(chain.stand_in(link))}
        if route.forwards:
            self.programs |= {"forward": self.enter_context(chain.forward(link))}
            link, password = chain.to_local(), chain.password_file(PARTICIPANT).read_text()
            login = Login(HOST, chain.local_port, PARTICIPANT, password, chain.local.ca_file)
            self.dealer = None if route.to_trace else Dealer(login)
        watch = chain.watch({**link, "format": "json"}, FIRM if route.to_trace else BUREAU)
        self.programs |= {"watch": self.enter_context(watch)}
        self.programs["gateway"].wait_until(lambda: listens(chain.upstream_port))

    def export(self, name, rows):
        header, line = _CORPORATE if self.route.to_trace else _MUNICIPAL
        with (self.chain.exports / name).open("a") as file:
            file.write(header * (not file.tell()) + "".join(line.format(*row) for row in rows))

    def printed(self):
        lines = self.programs["watch"].output.read_text().split("\n")[:-1]
        return [json.loads(line) for line in lines]

    def rows(self, query, path=None):
        address = f"{settled(path or self.chain.upstream.store_file).as_uri()}?mode=ro"
        with closing(sqlite3.connect(address, uri=True)) as store:
            return store.execute(query).fetchall()

    def spooled(self):
        return self.rows("SELECT count(*) FROM reports", self.chain.spool / "spool.db")[0][0]

    def decided(self):
        return self.rows("SELECT count(*) FROM journal")[0][0]

    async def settle_doubts(self):
        """Do a person's part: `forward` has no reply to give for a report that it left in doubt."""
        folder = self.chain.local.data / "spools" / FIRM
        query = "SELECT xref, message FROM reports WHERE state = 'in doubt' ORDER BY id"
        while True:
            before = self.decided()
            await asyncio.sleep(8)
            if self.decided() == before and (folder / "spool.db").exists():
                arrived = {one for (one,) in self.rows("SELECT payload FROM journal")}
                for xref, message in self.rows(query, folder / "spool.db"):
                    if message not in arrived:
                        with spool_to_settle(folder) as spool:
                            settle(spool, xref, has_arrived=False)

    def applied(self):
        """Return what upstream applied to each trade, in its order."""
        names, found = {value: name for name, value in _ACTIONS.items()}, defaultdict(list)
        query = "SELECT payload FROM journal WHERE outcome = 'applied' ORDER BY id"
        for message in (decode_mt515(payload) for (payload,) in self.rows(query)):
            size = int(message.par.rstrip(",")) // 1000
            found[message.xref].append((names[Action(message.record_type)], size))
        return found

    def trace_versions(self):
        """Return each version of each trade, oldest first, and whether it stands."""
        found = defaultdict(list)
        for (body,) in self.rows("SELECT body FROM trace_trades ORDER BY control_number"):
            one = TRADE.decode(body)
            found[one.text.reference].append((int(one.text.volume[:7]), one.status == "open"))
        return found

"""Sets up each part of the way to NSCC in one folder, as the command that a firm would run."""

import os
import sys
from collections.abc import Mapping, Sequence
from datetime import datetime
from pathlib import Path

from gateway.core.inputs import AddAccount
from gateway.core.reference import Role
from gateway.lab.corporate import EXAMPLE_BOND, FIRMS
from gateway.lab.nscc.programs import HOST, Program, free_ports
from gateway.lab.sample import sample_market
from gateway.lab.universe import BUREAU
from gateway.net.accounts import generate_password, new_account
from gateway.server.commands import commands_for, import_records
from gateway.site.folder import Site

PARTICIPANT, FIRM, SUBSCRIBER = "1563", "CLRG", "vendor"

Options = Mapping[str, object]

_ROLES = {
    PARTICIPANT: Role.PARTICIPANT,
    BUREAU: Role.BUREAU,
    FIRM: Role.FIRM,
    SUBSCRIBER: Role.SUBSCRIBER,
}


def words(options: Options) -> list[object]:
    return [word for name, value in options.items() if value for word in (f"--{name}", value)]


class Chain:
    """`upstream` plays the regulators, and `local` is the firm's forwarding site."""

    def __init__(self, folder: Path, clock: datetime) -> None:
        self.folder, self.clock = folder, clock
        self.exports, self.spool = folder / "exports", folder / "spool"
        self.passwords = folder / "passwords"  # of those who send. The sites share them
        for made in (self.exports, self.passwords):
            made.mkdir(0o700)
        self.upstream, self.local = Site.create(folder / "upstream"), Site.create(folder / "local")
        self.upstream_port, self.feed_port, self.web_port, self.local_port = free_ports(4)
        market = sample_market(1, clock.date())
        import_records(self.upstream, [*market.securities, *market.dealers, EXAMPLE_BOND, *FIRMS])
        accounts = []
        for name, role in _ROLES.items():
            self.password_file(name).write_text(password := generate_password())
            accounts.append(new_account(name, role, password))
        for site in (self.upstream, self.local):
            with commands_for(site) as run:
                for account in accounts:
                    run(AddAccount(account))

    def password_file(self, account: str) -> Path:
        return (self.folder if account == SUBSCRIBER else self.passwords) / account

    def gateway(self) -> Program:
        ports = _listening(feed=self.feed_port, queue=self.upstream_port, web=self.web_port)
        serve = ["serve", self.upstream.folder, "--clock", self.clock.isoformat(), *ports]
        return self.program("gateway", "gateway", serve)

    def stand_in(self, broker: Options) -> Program:
        """`broker` is the firm's way to its two queues."""
        gateway = {"gateway": HOST, "port": self.upstream_port, "password-dir": self.passwords}
        options = {**broker, **gateway, "gateway-ca": self.upstream.ca_file}
        return self.program("stand-in", "gateway", ["stand-in", *words(options)])

    def forward(self, link: Options) -> Program:
        options = words({**link, "password-dir": self.passwords})
        ports = _listening(feed=0, queue=self.local_port, web=0)
        return self.program("forward", "gateway", ["forward", self.local.folder, *options, *ports])

    def to_local(self) -> Options:
        return {"host": HOST, "port": self.local_port, "ca": self.local.ca_file}

    def watch(self, link: Options, account: str = PARTICIPANT) -> Program:
        login = {"user": account, "password-file": self.password_file(account), "spool": self.spool}
        options = words({**link, **login, "settle-seconds": 0.2})
        return self.program("watch", "gateway.dealer", ["watch", self.exports, *options])

    def program(self, name: str, module: str, arguments: Sequence[object]) -> Program:
        # Settings meant for the user's real site must not reach these.
        kept = {name: value for name, value in os.environ.items() if not name.startswith("RTRS_")}
        return Program(name, [sys.executable, "-m", module, *arguments], self.folder, kept)


def _listening(**ports: int) -> list[str]:
    settings = [f"{name}.port={port}" for name, port in ports.items()]
    return [word for one in (f"listen.host={HOST}", *settings) for word in ("--set", one)]

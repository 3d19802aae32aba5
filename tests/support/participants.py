"""A participant of a test's own, so that tests can share a gateway but not a reply queue."""

import time
from functools import cache
from itertools import count

from gateway.core.inputs import AddAccount
from gateway.core.reference import Account, Dealer, Role
from gateway.net.accounts import hash_password
from gateway.server.commands import commands_for, import_records
from tests.support.clients import queue_client
from tests.support.reports import INSTRUCT, PASSWORD

_numbers = count(2000)
_hashed = cache(hash_password)


def references(numbers):
    return [f"MSG{number:05}" for number in numbers]


class Participant:
    password = PASSWORD

    def __init__(self, gateway, name=None):
        self.gateway = gateway
        self.name = name or str(next(_numbers))
        self.reports_topic = f"rtrs/{self.name}/reports"
        self.replies_topic = f"rtrs/{self.name}/replies"
        self._symbol = "".join(chr(ord("A") + int(digit)) for digit in self.name)
        import_records(gateway.site, [Dealer(self._symbol, self.name, submitters=(self.name,))])
        password_hash = _hashed(PASSWORD, Role.PARTICIPANT)
        with commands_for(gateway.site) as run:
            run(AddAccount(Account(self.name, Role.PARTICIPANT, password_hash, int(time.time()))))

    def report(self, number):
        """A satisfactory Instruct, whose SEME is `references([number])[0]`."""
        body = INSTRUCT.removeprefix(PASSWORD.encode())
        for old, new in (
            ("1563", self.name),
            ("CORRABCD", f"CORR{self._symbol}"),
            ("MSG0001", f"MSG{number:05}"),
            ("XREF0001", f"XREF{number:05}"),
        ):
            body = body.replace(old.encode(), new.encode())
        return PASSWORD.encode() + body

    def reports(self, numbers):
        return [self.report(number) for number in numbers]

    def connect(self, subscribe=None, **options):
        return queue_client(self.gateway, self.name, self.password, subscribe, **options)

    def waiting(self):
        return self.gateway.metric("rtrs_replies_waiting", account=self.name)

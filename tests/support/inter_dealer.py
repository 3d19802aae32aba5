"""Inter-dealer reports, written from the specification's layout and not with our encoder."""

from protocol.iso15022 import MT509, MT518, decode_mt509, decode_mt518, decode_mt599
from tests.support.rig import codes, mt515

_DECODERS = {b"509": decode_mt509, b"518": decode_mt518, b"599": decode_mt599}
_OWN = {
    "money": "USD10000,",
    "accrued": "USD0,",
    "rgdp": "100,",
    "contra_dealer": "WXYZ",
    "contra_capacity": None,
    "contra_xref": None,
    "trader": None,
    "tid": None,
    "comm": None,
    "ttco": None,
    "settlement_type": None,
    "tpro": "",
}

REGO = {"receiver": "NSCCREGO", "dest": "/DEST02"}
SYNDICATE = {"trtr": "TRDC", "tpro": "/ITYPSY", "contra_capacity": "PRIN"}
QSR = {"trtr": "TRLK", "ttco": "TSQS", "contra_capacity": "PRIN"}
ON_PRICE = {"money": None, "accrued": None, "price": "100,"}


def street(account="1563", **changes):
    """Unchanged, it is ABCD's clean sale to WXYZ of 10,000 at 100, settling on a coupon date."""
    own = {name: changes.pop(name, value) for name, value in _OWN.items()}
    usual = {"receiver": "NSCCTRRS", "dest": "/DEST01/DEST02", "contra": "1511", "price": "0,"}
    values = usual | changes
    text = mt515(account, **values).decode()

    def put(before, *fields):
        nonlocal text
        lines = [form.format(own[name]) for form, name in fields if own[name]]
        assert before in text
        text = text.replace(before, "".join(line + "\r\n" for line in lines) + before, 1)

    link = ":16R:LINK\r\n:20C::%s//{}\r\n:16S:LINK"
    put(":16S:GENL", (link % "LIST", "tid"), (link % "COMM", "comm"))
    put(":22H::BUSE", (":19A::SETT//{}", "money"))
    put(":22H::PAYM", (":22F::TTCO/GSCC/{}", "ttco"))
    put(
        ":16S:CONFPRTY",
        (":20C::PROC//{}", "contra_xref"),
        (":70C::PACO//GSCC/TDID{}", "trader"),
        (":70E::DECL//GSCC/CORR{}", "contra_dealer"),
        (":22F::TRCA//{}", "contra_capacity"),
    )
    put(":16S:CONFDET", ("{}", "tpro"), ("/RGDP{}", "rgdp"))
    if own["settlement_type"]:
        text = text.replace(":22F::SETR//RPTO", f":22F::SETR/GSCC/{own['settlement_type']}")
    put(":16S:SETDET", (":16R:AMT\r\n:19A::ACRU//{}\r\n:16S:AMT", "accrued"))
    return text.encode()


class Mail:
    """The messages that were queued from `start` on, by account."""

    def __init__(self, rig, start):
        self.all = [
            (one.reply.account, _DECODERS[one.reply.payload[20:23]](one.reply.payload))
            for one in rig.queued[start:]
        ]

    def to(self, account):
        return [message for name, message in self.all if name == account]

    def kinds(self, account):
        """Name each message by the end of its status, its record type or its event."""
        return [_kind(message) for message in self.to(account)]

    def codes(self, account="1563"):
        return [code for one in self.to(account) if type(one) is MT509 for code in codes(one)]


def _kind(message):
    if type(message) is MT509:
        return message.status[-4:]
    return message.record_type if type(message) is MT518 else message.event


def deliver(rig, payload, account="1563"):
    start = len(rig.queued)
    rig.run(rig.report(payload, account))
    return Mail(rig, start)


def sell(rig, account="1563", **changes):
    return deliver(rig, street(account, **changes), account)


def buy(rig, account="1511", **changes):
    other = {"buse": "BUYI", "contra": "1563", "contra_dealer": "ABCD", "xref": "Y1"}
    return sell(rig, account, **other | changes)


def matched(rig, **changes):
    sell(rig, **changes)
    return buy(rig, **changes)


def wait(rig, until):
    start = len(rig.queued)
    rig.move_to(until)
    return Mail(rig, start)


def shown(rig, *wanted):
    """Return these tags of each trade line that is new."""
    return [tuple(line.get(tag) for tag in wanted) for line in rig.tape()]

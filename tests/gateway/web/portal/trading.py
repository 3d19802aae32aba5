"""What the tests of the dealers' pages share."""

import re
import sqlite3
from contextlib import closing

from tests.support.clients import queue_client
from tests.support.inter_dealer import street
from tests.support.rig import mt515
from tests.support.sites import SECURITY, settled

CUSIP = SECURITY.cusip
TRADE = {
    "side": "Sell",
    "capacity": "PRIN",
    "cusip": CUSIP,
    "par": "10,000",
    "price": "99.5",
    "trade_time": "09:25:00",
}
ON_PRICE = {"cusip": CUSIP, "money": None, "accrued": None, "price": "100,"}


def rows(gateway, query, *parameters):
    with closing(
        sqlite3.connect(f"file:{settled(gateway.site.store_file)}?mode=ro", uri=True)
    ) as store:
        return store.execute(query, parameters).fetchall()


def journaled(gateway):
    return rows(gateway, "SELECT count(*) FROM journal WHERE outcome != 'resend'")[0][0]


def last_report(gateway):
    return rows(gateway, "SELECT payload FROM journal ORDER BY id DESC LIMIT 1")[0][0].decode()


def page_of(gateway, xref):
    ((side_id,),) = rows(gateway, "SELECT id FROM sides WHERE xref = ?", xref)
    return f"/portal/trades/{side_id}"


def waiting(gateway, account, xref):
    """Return the status of each MT509 in an account's queue that names the X-REF."""
    query = (
        "SELECT payload FROM waiting AS w JOIN replies ON id = reply_id WHERE w.account = ?"
        " ORDER BY w.position"
    )
    texts = (payload.decode() for (payload,) in rows(gateway, query, account))
    named = (text for text in texts if f"//{xref}\r\n" in text)
    return [status for text in named for status in re.findall(r":25D::(\S+)", text)]


def put_customer(gateway, xref, account="1563", **changes):
    queue_client(gateway, account).put(mt515(account, **{"xref": xref, "cusip": CUSIP} | changes))
    return page_of(gateway, xref)


def put_street(gateway, xref, account="1563", **changes):
    """ABCD's sale to WXYZ or, from 1511, WXYZ's purchase."""
    buying = (
        {"buse": "BUYI", "contra": "1563", "contra_dealer": "ABCD"} if account == "1511" else {}
    )
    queue_client(gateway, account).put(street(account, xref=xref, **ON_PRICE | buying | changes))
    return page_of(gateway, xref)

"""The subscribers', regulators' and operators' pages, over two days of one small market."""

from contextlib import closing

import pytest
from msgspec.structs import replace

from feedhandler.files.reading import read_file
from feedhandler.store.loading import load_file
from feedhandler.store.writer import FeedStore
from gateway.core.inputs import AddAccount
from gateway.core.reference import Role
from gateway.net.accounts import new_account
from gateway.server.commands import commands_for
from tests.gateway.cli.conftest import run  # noqa: F401
from tests.support.clients import queue_client, subscriber
from tests.support.inter_dealer import street
from tests.support.portal import PortalClient, table
from tests.support.rig import mt515
from tests.support.sites import SECURITY

CUSIP = SECURITY.cusip
HOSTILE = "=1+<b>"


def trade(xref, account="1563", **changes):
    return mt515(account, xref=xref, cusip=CUSIP, **changes)


@pytest.fixture(scope="module")
def gateway(serve_portal):
    """The same kinds of trade on Monday, which has been filed, and on Tuesday, which has not."""
    gateway = serve_portal()
    ours, theirs = queue_client(gateway), queue_client(gateway, "1511")
    for day, settles in (("02", "20260303"), ("03", "20260304")):
        gateway.move_clock(f"2026-03-{day}T09:30:00")
        when = {"traded": f"202603{day}092500", "settles": settles}
        idro = street(
            xref=f"IDRO{day}", cusip=CUSIP, par="73000,", price="100,", contra="IDRO",
            contra_dealer="ABCD", contra_capacity="AGEN", receiver="NSCCREGO", dest="/DEST02",
            money=None, accrued=None, rgdp=None, **when,
        )  # fmt: skip
        ours.put(
            trade(f"BIG{day}", par="7654000,", price="101,", **when),
            trade(f"AWAY{day}", par="71000,", price="55,5", spxr="M900", **when),
            trade(f"FIXED{day}", price="120,", **when),
            trade(f"FIXED{day}", price="99,5", record="MDFC", **when),
            trade(f"GONE{day}", par="20000,", price="130,", **when),
            trade(f"GONE{day}", par="20000,", price="130,", record="CANC", **when),
            idro,
            street(xref=f"ALONE{day}", cusip=CUSIP, par="72000,", money="USD72000,", **when),
        )
        theirs.put(trade(f"LATE{day}", "1511", **when | {"traded": f"202603{day}080000"}))
    # A correction of a side that has been filed, and one that names no dealer of its sender's.
    theirs.put(
        trade("LATE02", "1511", traded="20260302080000", par="15000,", record="MDFC"),
        trade(HOSTILE, "1511", dealer="ABCD", traded="20260303092500", spxr="M902"),
    )
    return gateway


@pytest.fixture(scope="module")
def vendor(gateway):
    return PortalClient(gateway, "vendor")


def columns(rows, *names):
    return [tuple(row[name] for name in names) for row in rows]


@pytest.mark.parametrize(
    "path", ["tape", "tape/rows", f"security?cusip={CUSIP}", "files/T1/2026-03-02"]
)
def test_a_subscriber_sees_only_what_the_feed_has_shown(vendor, regulator, path):
    secrets = ("7654000", "71000", "55.5", "72000", "73000", "ABCD", "WXYZ", "BIG0")
    trail, shown = regulator.get("/portal/audit.csv").html, vendor.get(f"/portal/{path}")
    assert [one for one in secrets if one not in trail] == []
    text = (shown.text if "security" in path else shown.html).replace(",", "")
    assert "MM+" in text and [one for one in secrets if one in text] == []


def test_a_securitys_page_has_each_live_trade_as_corrected(vendor):
    page = vendor.get(f"/portal/security?cusip={CUSIP.lower()}")
    assert sorted(row[:3] for row in page.rows) == [
        ["2026-03-02 08:00:00", "15,000", "100.000"],
        ["2026-03-02 09:25:00", "10,000", "99.500"],
        ["2026-03-02 09:25:00", "MM+", "101.000"],
        ["2026-03-03 08:00:00", "10,000", "100.000"],
        ["2026-03-03 09:25:00", "10,000", "99.500"],
        ["2026-03-03 09:25:00", "MM+", "101.000"],
    ]
    assert page.html.count('class="chart"') == 2 and "style=" not in page.html
    assert "No trades in" in vendor.get("/portal/security?cusip=037833100").text


def test_files_are_listed_and_entitlements_apply(gateway, vendor):
    assert vendor.get("/portal/files").rows[0][0] == "T1-02MAR2026.TXT"
    for path in ("T5/2026-03-02", "RTRSReplay/2026-03-03", "T1/2026-03-03", "T1/0001-01-01"):
        assert vendor.get(f"/portal/files/{path}").status == 404
    live = ["tape", "tape/rows", "security", "files/RTRSReplay/2026-03-02"]
    posted = ["files/T1/2026-03-02"]
    for lacks, refused in (("real_time", live), ("comprehensive", posted)):
        account = new_account(lacks, Role.SUBSCRIBER, "s3cret-enough")
        with commands_for(gateway.site) as command:
            command(AddAccount(replace(account, **{lacks: False})))
        client = PortalClient(gateway, lacks, "s3cret-enough")
        statuses = {path: client.get(f"/portal/{path}").status for path in live + posted}
        assert statuses == {path: 403 if path in refused else 200 for path in statuses}
        listed = client.get("/portal/files").html
        assert [path for path in (live[-1], *posted) if path in listed] == [
            path for path in (live[-1], *posted) if path not in refused
        ]


def test_a_subscriber_downloads_a_replay_file_and_the_years_that_it_is_granted(
    gateway,
    vendor,
    regulator,
    browser,
    run,  # noqa: F811
):
    def entitle(*arguments):
        run("user", "entitle", gateway.site.folder, "vendor", *arguments)

    def download(name):
        with page.expect_download() as started:
            page.get_by_role("link", name=name).click()
        assert started.value.suggested_filename == name
        return started.value.path().read_bytes()

    year = "/portal/files/historical/2026"
    assert vendor.get(year).status == 403 and "not entitled" in vendor.get("/portal/files").text
    entitle("comprehensive", "--historical")
    assert vendor.get(year).status == 404  # it would show today's trades
    entitle("both")
    assert "both+historical" in run("user", "list", gateway.site.folder)
    page = browser(gateway, "vendor", width=390)
    page.get_by_role("link", name="Files").click()
    lines = download("replay.2026-03-02.log").splitlines()
    assert [line[:3] for line in lines] == [b"1=O", *[b"1=T"] * 6, b"1=C"]
    assert download("historical-2026.TXT") == regulator.get("/portal/history/2026").body
    assert page.evaluate("document.documentElement.scrollWidth") == 390


def test_audit_trails_have_each_message_with_its_own_terms(regulator):
    rows = table(regulator, f"/portal/audit.csv?dealer=abcd&cusip={CUSIP}&to=2026-03-02")
    assert columns(rows, "xref", "record", "price") == [
        ("ALONE02", "instruct", "100"),
        ("IDRO02", "instruct", "100"),
        ("GONE02", "instruct", "130"),
        ("GONE02", "cancel", "130"),
        ("FIXED02", "instruct", "120"),
        ("FIXED02", "modify", "99.5"),
        ("AWAY02", "instruct", "55.5"),
        ("BIG02", "instruct", "101"),
    ]
    away = regulator.get("/portal/audit?condition=M900").rows
    assert [row[4:6] for row in away] == [["71,000", "55.500"]] * 2


def test_a_dealers_text_stays_text(regulator):
    assert "'" + HOSTILE in [row["xref"] for row in table(regulator, "/portal/audit.csv")]
    assert "=1+&lt;b&gt;" in regulator.get("/portal/audit").html


def test_changes_say_what_changed(regulator):
    assert columns(table(regulator, "/portal/changes.csv"), "xref", "record", "changes") == [
        ("LATE02", "modify", "par: 10,000 to 15,000"),
        ("GONE03", "cancel", ""),
        ("FIXED03", "modify", "price: 120 to 99.5"),
        ("GONE02", "cancel", ""),
        ("FIXED02", "modify", "price: 120 to 99.5"),
    ]
    for query, count in (
        ("dealer=WXYZ", 1),
        ("record=cancel&from=2026-03-03", 1),
        ("to=2026-03-02", 2),
    ):
        assert len(regulator.get(f"/portal/changes?{query}").rows) == count


def test_highs_and_lows_leave_out_what_is_cancelled_replaced_or_off_market(regulator):
    for query, trades in (("", "3"), ("to=2026-03-02", "3"), ("from=2026-03-01&prefix=9397", "6")):
        rows = table(regulator, f"/portal/prices.csv?{query}")
        assert columns(rows, "cusip", "trades", "low_price", "high_price", "spread_percent") == [
            (CUSIP, trades, "99.500", "101.000", "1.51")
        ]
    assert len(regulator.get(f"/portal/prices?prefix={CUSIP}").rows) == 1
    assert "No public trades" in regulator.get("/portal/prices?prefix=9396").text


def test_compliance_counts_each_dealers_own_reports(regulator):
    rows = table(regulator, "/portal/compliance.csv?order=late")
    names = ("dealer", "reports", "late_percent", "corrected", "corrected_percent", "cancelled")
    assert columns(rows, *names) == [
        ("WXYZ", "2", "100.00", "1", "50.00", "0"),
        ("ABCD", "12", "0.00", "2", "16.67", "2"),
    ]
    assert rows[0]["questionable"] == "2"


@pytest.mark.parametrize("user", ["ABCD", "1563", "SB01"])
def test_a_dealers_figures_are_seen_by_those_who_report_for_it(gateway, user):
    client = PortalClient(gateway, user)
    assert columns(table(client, "/portal/compliance.csv"), "dealer", "day", "reports") == [
        ("ABCD", "2026-03-03", "6"),
        ("ABCD", "2026-03-02", "6"),
    ]
    assert table(client, "/portal/compliance.csv?dealer=WXYZ") == []
    assert client.get("/portal/compliance?dealer=WXYZ").rows == []


def test_a_years_file_loads_into_a_subscribers_store(regulator, tmp_path):
    path = tmp_path / "year.TXT"
    path.write_bytes(regulator.get("/portal/history/2026").body)
    trades = list(read_file(path))
    assert [(one.trade_date.day, one.par) for one in trades] == [
        *[(2, None), (2, 10_000), (2, 15_000), (3, None), (3, 10_000), (3, 10_000)]
    ]
    with closing(FeedStore(tmp_path / "feed.db")) as store:
        assert load_file(store, path).summary == "6 new rows, 0 trades removed"
    assert regulator.get("/portal/history/2025").status == 404


@pytest.mark.parametrize(
    ("path", "field"),
    [
        ("audit?cusip=%27--", "cusip"),
        ("audit?number=" + "9" * 40, "number"),
        ("audit?standing=x", "standing"),
        ("changes?to=9999-12-31", "to"),
        ("prices?from=2026-03-03&to=2026-03-02", "to"),
        ("prices?prefix=%00", "prefix"),
        ("compliance?from=soon", "from"),
    ],
)
def test_a_search_that_cannot_be_read_is_marked_beside_its_field(regulator, path, field):
    page = regulator.get(f"/portal/{path}")
    assert (page.status, list(page.errors)) == (400, [field])
    assert regulator.get("/portal/" + path.replace("?", ".csv?")).status == 400


def test_operators_see_the_role_the_clock_subscribers_and_queues(gateway):
    subscriber(gateway)
    page = PortalClient(gateway, "operator").get("/portal/site")
    assert "Role Active" in page.text and "Mar 03 09:30:00" in page.text
    assert ["vendor", "127.0.0.1", "0"] in page.rows
    depth = gateway.metric("rtrs_replies_waiting", account="1563")
    assert depth and ["Replies for 1563 Unread for 1 day, 0:00:00", f"{depth:.0f}"] in page.rows
    assert "Nobody has read the reply queue of 1563 for 1 day, 0:00:00" in page.text


def test_an_unread_queue_is_in_view_on_an_operators_phone(gateway, browser):
    page = browser(gateway, "operator", width=390)
    assert page.get_by_role("row", name="Replies for 1563 Unread for 1 day").is_visible()
    hidden = "tables => tables.map(one => one.parentNode.scrollWidth - one.parentNode.clientWidth)"
    assert page.locator("table").evaluate_all(hidden) == [0, 0]

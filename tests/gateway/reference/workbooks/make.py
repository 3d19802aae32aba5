"""Have LibreOffice (`soffice`) save this folder's workbooks again: `python make.py`."""

import subprocess
import tempfile
from pathlib import Path

NAMESPACES = {
    "office": "office:1.0",
    "table": "table:1.0",
    "text": "text:1.0",
    "style": "style:1.0",
    "number": "datastyle:1.0",
    "of": "of:1.2",
}
DAY = "<number:month/><number:text>/</number:text><number:day/><number:text>/</number:text>"
CLOCK = "<number:hours/><number:text>:</number:text><number:minutes/>"
FORMATS = {
    "date": ("date", f"{DAY}<number:year/>"),
    "moment": ("date", f"{DAY}<number:year/><number:text> </number:text>{CLOCK}"),
    "time": ("time", CLOCK),
    "percentage": ("percentage", "<number:number/><number:text>%</number:text>"),
    "padded": (
        "number",
        '<number:number number:decimal-places="0" number:min-integer-digits="9"/>',
    ),
}


def cell(value):
    """Text, a number, a formula, or a format and its value."""
    if isinstance(value, list):  # merged with the cell below, which is None
        return cell(value[0]).replace("-cell", '-cell table:number-rows-spanned="2"', 1)
    if value is None:
        return "<table:covered-table-cell/>"
    if isinstance(value, tuple):
        style, value = value
        kind = {"moment": "date", "padded": "float"}.get(style, style)
        name = f"{kind}-value" if kind in ("date", "time") else "value"
        held = f'table:style-name="{style}" office:value-type="{kind}" office:{name}="{value}"'
    elif not isinstance(value, str):
        held = f'office:value-type="float" office:value="{value}"'
    elif value.startswith("="):
        held = f"table:formula='of:{value}'"
    else:
        return f"<table:table-cell><text:p>{value}</text:p></table:table-cell>"
    return f"<table:table-cell {held}/>"


def document(sheets, epoch="1899-12-30"):
    names = " ".join(
        f'xmlns:{name}="urn:oasis:names:tc:opendocument:xmlns:{urn}"'
        for name, urn in NAMESPACES.items()
    )
    styles = "".join(
        f'<number:{kind}-style style:name="n{name}">{parts}</number:{kind}-style><style:style '
        f'style:name="{name}" style:family="table-cell" style:data-style-name="n{name}"/>'
        for name, (kind, parts) in FORMATS.items()
    )
    tables = "".join(
        f'<table:table table:name="{name}" table:style-name="{name}">'
        + "".join(f"<table:table-row>{''.join(map(cell, row))}</table:table-row>" for row in rows)
        + "</table:table>"
        for name, rows in sheets.items()
    )
    return (
        f'<?xml version="1.0"?><office:document {names} office:version="1.2" '
        'office:mimetype="application/vnd.oasis.opendocument.spreadsheet">'
        f'<office:automatic-styles>{styles}<style:style style:name="Hidden" style:family="table">'
        '<style:table-properties table:display="false"/></style:style></office:automatic-styles>'
        "<office:body><office:spreadsheet><table:calculation-settings>"
        f'<table:null-date table:date-value="{epoch}"/></table:calculation-settings>'
        f"{tables}</office:spreadsheet></office:body></office:document>"
    )


DATE, MOMENT = ("date", "2026-03-02"), ("moment", "2026-03-02T14:05:30")
BLOTTER = [
    [""],
    ["", "Trades of the day"],
    ["", "xref", "side", "cusip", "par", "price", "yield", "trade_date", "trade_time", "dealer",
     "participant", "capacity", "settlement_date"],
    ["", 1001, "Sell", "93974DUH9", 25000, "=99.1+0.2", '=""', DATE, ("time", "PT14H05M30S"),
     "ABCD", 123, "P", ("date", "2026-03-03")],
    ["", ("padded", 1002), "Buy", ("padded", 37833100), "=5*1000", "", ("percentage", 0.035),
     MOMENT, MOMENT, "ABCD", 123, "P", ("date", "2026-03-03")],
    ["", "Total", "", "", "=SUM([.E4:.E5])"],
]  # fmt: skip
SECURITIES = [
    ["cusip", "coupon", "maturity"],
    ["93974DUH9", ("percentage", 0.05125), ("date", "2039-04-01")],
]
BAD = [["93974DUH9", "=NA()", "=1/0"], [37833100, 5, 50861], [1234567890123456]]
ORDERS = [
    ["Daily executions"],
    ["Ticket #", "B/S", "CUSIP", "Qty (M)", "Px", "Exec Time (UTC)", "Settle Dt", "Cap",
     "Trade Status", "Trader"],
    *([f"W{n}", side, cusip, par, price, ("moment", f"2026-03-02T14:2{n}:05"),
       ("date", "2026-03-03"), "PRIN", "Active", "MUNI1"]
      for n, (side, cusip, par, price) in enumerate([
          ("SLD", "93974DUH9", 25, 99.5), ("BTO", "93974DUH9", 10, 99.25),
          ("SLD", "93974DUH8", 15, 99.75), ("BOT", "93974DUH9", 100, 99.125),
          ("SLD", "93974DUH9", 5, "=NA()")], 1)),
    ["Total", "", "", "=SUM([.D3:.D7])"],
]  # fmt: skip
TERMS = ["Sell", "93974DUH9", 25000, 99.5, DATE, "14:05:30", "ABCD", 1563, "P", "2026-03-03"]
MERGED = [
    ["xref", "side", "cusip", "par", "price", "trade_date", "trade_time", "dealer", "participant",
     "capacity", "settlement_date", "commission", "Trade Status"],
    ["T1", *TERMS, "", ["Cancelled"]], ["T2", *TERMS, "", None],
    ["T3", *TERMS, [10], ""], ["T4", *TERMS, None, ""], ["T5", *TERMS, "", ""],
]  # fmt: skip
BOOKS = {
    "merged": document({"Trades": MERGED}),
    "blotter": document({"Cover": [["Prepared for operations"]], "Trades": BLOTTER, "Spare": []}),
    "order-system": document({"Executions": ORDERS}),
    "securities": document({"Master": SECURITIES}),
    "securities-1904": document({"Master": SECURITIES}, "1904-01-01"),
    "bad-cells": document({"Master": SECURITIES[:1] + BAD}),
    "hidden-sheet": document({"Master": SECURITIES, "Hidden": SECURITIES}),
}
# The command line has no option for a password.
MACRO = """<script:module xmlns:script="http://openoffice.org/2000/script" script:name="Module1"
 script:language="StarBasic">Sub SaveLocked(source, target, filter)
Dim options(1) As New com.sun.star.beans.PropertyValue
options(0).Name = "FilterName" : options(0).Value = filter
options(1).Name = "Password" : options(1).Value = "example"
If Right(target, 4) = "xlsx" Then
Dim secret(1) As New com.sun.star.beans.NamedValue
secret(0).Name = "CryptoType" : secret(0).Value = "Standard"
secret(1).Name = "OOXPassword" : secret(1).Value = "example"
options(1).Name = "EncryptionData" : options(1).Value = secret()
End If
book = StarDesktop.loadComponentFromURL(source, "_blank", 0, Array())
book.storeToURL(target, options())
book.close(True)
End Sub</script:module>"""
FILTERS = {"xlsx": "Calc MS Excel 2007 XML", "xls": "MS Excel 97", "ods": "calc8"}
HERE = Path(__file__).resolve().parent

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        drafts = [Path(folder, f"{name}.fods") for name in BOOKS]
        for draft in drafts:
            draft.write_text(BOOKS[draft.stem])
        profile = f"-env:UserInstallation={Path(folder, 'profile').as_uri()}"
        soffice = ["soffice", profile, "--headless"]
        for kind, name in FILTERS.items():
            subprocess.run([*soffice, "--convert-to", kind, *drafts], cwd=HERE, check=True)
            Path(folder, "profile/user/basic/Standard/Module1.xba").write_text(MACRO)
            source, target = ((HERE / f"{one}.{kind}").as_uri() for one in ("securities", "locked"))
            call = f'macro:///Standard.Module1.SaveLocked("{source}","{target}","{name}")'
            subprocess.run([*soffice, call], check=True)

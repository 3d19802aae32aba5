HEADER = (
    "xref,action,side,cusip,par,price,trade_date,trade_time,settlement_date,dealer,participant,"
    "capacity\n"
)


def row(xref, action="New", price="99.5", dealer="ABCD", at="09:25:00"):
    return (
        f"{xref},{action},Sell,93974DUH9,25000,{price},2026-03-02,{at},2026-03-03,{dealer},1563,"
        "Principal\n"
    )


def append(path, content):
    with path.open("ab") as file:
        file.write(content if isinstance(content, bytes) else content.encode())

"""Tells a report's own party from its contra party."""

from protocol.iso15022 import MT515, Party


def own_and_contra(report: MT515) -> tuple[Party | None, Party | None]:
    """The sender's party is the seller if BUSE is SELL, and otherwise the buyer.

    A party that the report does not name exactly once is None.
    """
    buyer, seller = report.party("BUYR"), report.party("SELL")
    return (seller, buyer) if report.buy_sell == "SELL" else (buyer, seller)

"""Numbers as pages show them. Workers use this, so it imports no templates."""

from decimal import Decimal


def figure(value: Decimal | float | None, places: int = 0) -> str:
    """Group thousands, with at least `places` decimals. A Decimal's digits are never dropped."""
    if value is None:
        return ""
    if isinstance(value, Decimal):
        places = max(places, len(f"{value:f}".partition(".")[2].rstrip("0")))
    return f"{value:,.{places}f}"

"""Seeded TRACE entries, for the tests and the benchmarks."""

from collections import Counter
from datetime import date, datetime
from decimal import Decimal
from random import Random

from gateway.core.policy import TraceSettings
from gateway.core.pricing import yield_to_worst
from gateway.core.reference import Firm
from gateway.lab.corporate import FIRMS, invent_bonds
from protocol import BusinessCalendar, ctci
from protocol.ctci import values

_CUSTOMER_SHARE = 0.6  # ours, and not fitted to data
_VOLUMES = (5, 10, 25, 50, 100, 250, 1000, 5000)


class CorporateMarket:
    """Each entry is accepted by a site with these firms and bonds, and default settings."""

    def __init__(
        self, seed: int, day: date, bonds: int = 50, firms: tuple[Firm, ...] = FIRMS
    ) -> None:
        self.firms = firms
        self.bonds = invent_bonds(seed, day, bonds)
        self._random = Random(f"corporate {seed}")
        self._levels = [self._random.randint(85_000, 115_000) for _ in self.bonds]
        self._calendar = BusinessCalendar()
        self._sent: Counter[tuple[str, date]] = Counter()
        self._references = 0

    def trade(self, now: datetime) -> ctci.TradeText:
        random = self._random
        firm, other = random.sample(self.firms, 2)
        index = random.randrange(len(self.bonds))
        bond = self.bonds[index]
        price = Decimal(self._levels[index] + random.randint(-1500, 1500)).scaleb(-3)
        settles = self._calendar.add(now.date(), TraceSettings().settlement_days)
        sign, digits = values.write_yield(yield_to_worst(bond, settles, price) or Decimal(0))
        by_symbol, is_customer = random.random() < 0.5, random.random() < _CUSTOMER_SHARE
        give_ups = [mpid for mpid in firm.give_ups if mpid != other.mpid]
        self._references += 1
        return ctci.TradeText(
            side=random.choice("BS"),
            reference=f"T{self._references:09d}",
            volume=values.VOLUME.write(Decimal(random.choice(_VOLUMES))),
            symbol=bond.symbol or "" if by_symbol else "",
            cusip="" if by_symbol else bond.cusip,
            price=values.PRICE.write(price),
            yield_sign=sign,
            yield_=digits,
            cpid="C" if is_customer else other.mpid,
            rpid=firm.mpid,
            rpgu=random.choice(["", *give_ups]),
            execution_time=values.write_time(now.time()),
        )

    def message(self, mpid: str, text: ctci.Entry | ctci.Cancel | ctci.NoWas, day: date) -> bytes:
        """Wrap a text, with the firm's next sequence number."""
        sequence = self._sent[mpid, day] % ctci.MAX_SEQUENCE + 1
        self._sent[mpid, day] += 1
        return ctci.encode_message(ctci.Message(text, sequence))

    def entry(self, now: datetime) -> tuple[str, bytes]:
        """Return the account that sends it, and the payload."""
        trade = self.trade(now)
        return trade.rpid, self.message(trade.rpid, ctci.Entry(trade), now.date())

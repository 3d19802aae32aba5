"""RTRS's reason codes, with the MSRB's fixed texts.

They are those of the reporting specification v1.2.1, Appendix B.1, as amended by section 2.9 of
v3.0. A provisional code is one whose text is in v3.0 but whose four characters we could not
confirm: `rules.codes` in the settings replaces it. A retired one is never raised.
"""

from collections.abc import Collection
from enum import Enum, auto
from typing import NamedTuple

# A code's first letter, worst first, and the word that its text starts with.
_SEVERITIES = {"X": "UNSAT", "U": "UNSAT", "Q": "QUEST", "N": "LATE", "S": "SATIS"}
_RANKS = {letter: rank for rank, letter in enumerate(_SEVERITIES)}


class CodeStatus(Enum):
    LIVE = auto()
    PROVISIONAL = auto()
    RETIRED = auto()


class Code(NamedTuple):
    code: str
    text: str
    status: CodeStatus

    @property
    def wire_text(self) -> str:
        return f"{_SEVERITIES[self.code[0]]} {self.text}"


def worst_first(codes: Collection[str]) -> tuple[str, ...]:
    return tuple(sorted(codes, key=lambda code: (_RANKS[code[0]], code))) if codes else ()


NOTHING_TO_CORRECT = ("N913", "S90A")


def to_correct(codes: Collection[str]) -> list[str]:
    """Lateness is no error here, since nothing corrects it (v3.0 section 2.9)."""
    return [code for code in codes if code not in NOTHING_TO_CORRECT]


def is_corrected(error: Collection[str], now: Collection[str]) -> bool:
    """An error is corrected once its worst codes are gone."""
    worst = {code for code in error if code.startswith("U")} or set(to_correct(error))
    return worst.isdisjoint(now)


_LIVE = {
    "N913": "Trade reported after deadline",
    "Q06A": "Reversal control number missing or incorrect on your or contraparty report",
    "Q111": "Dollar price calculated from submitted yield differs from submitted price",
    "Q11B": "Dollar price missing for regular way CUSIP",
    "Q11E": "Dollar price out of reasonable range",
    "Q121": "Yield specified twice in the message",
    "Q12E": "Yield out of reasonable range",
    "Q141": "No accrd int submitted, and trade not shown as having been traded flat",
    "Q14F": "Calculated accrued interest does not match submitted accrued interest",
    "Q14H": "Accrued interest submitted, but trade indicated as having been traded flat",
    "Q151": "Commission more than 10 percent of dollar price",
    "Q15H": "Commission present on inter dealer trade",
    "Q16H": "Concession present on IDRO or customer trade",
    "Q191": "Yield greater than dollar price",
    "Q19F": "Accrued interest different on buyer and seller sides",
    "Q221": "Trade time in the future",
    "Q22E": "Time of trade before 0600 or after 2100",
    "Q22F": "Seller and buyer times of trade differ by more than 15 minutes",
    "Q311": "No CUSIP data available to RTRS",
    "Q31D": "CUSIP appears to be invalid",
    "Q331": "Par value not a multiple of 1000",
    "Q42D": "Clearing ID not known to MSRB",
    "Q44B": "Contra dealer symbol missing",
    "Q44D": "Unknown contra party broker symbol",
    "Q44F": "Contra party you indicated is not the contra party on the matching side",
    "Q491": "Unknown dealer submitter combination",
    "Q492": "Unknown clearing and contra symbol combination",
    "Q49D": "Unknown dealer clearing combination",
    "Q55D": "Invalid special condition indicator",
    "Q55F": "Special condition indicator inconsistent with trade history",
    "Q64D": "Trade indicator is not locked in on IDRO report",
    "S90A": "No regulatory data changed. Any previous errors still stand.",
    "S99A": "Acknowledgment. No error conditions found.",
    "U01G": "Trade report has participant xref number already in use. Change xref.",
    "U06B": "Reversal control number missing",
    "U11C": "Dollar price in wrong format",
    "U12C": "Yield in wrong format",
    "U15C": "Commission in wrong format",
    "U15H": "Commission present on principal trade",
    "U16C": "Concession in wrong format",
    "U211": "Modified trade date is greater than instruct receipt date",
    "U212": "Trade date in the future",
    "U21C": "Trade date or time in wrong format",
    "U22E": "Modified interdealer trade time greater than instruct receipt time",
    "U231": "Settlement date is before trade date",
    "U31D": "CUSIP check digit missing or incorrect",
    "U33C": "Par value in wrong format",
    "U33D": "Par may not be zero",
    "U41B": "Dealer symbol missing",
    "U41D": "Dealer symbol not known to MSRB",
    "U43D": "Submitter not known to MSRB",
    "U52B": "Dealer capacity missing",
    "U55F": "Special condition indicator inconsistent with trade details",
    "X01B": "Dealer reference number missing",
    "X01G": "Trade report has dealer reference number already in use",
    "X22E": "Modified customer or IDRO trade time greater than instruct receipt time",
    "X311": "Cannot change CUSIP",
    "X34E": "Par should not be in units",
    "X411": "Cannot modify effecting dealer symbol",
    "X41B": "Dealer symbol missing",
    "X421": "Cannot modify clearing broker ID",
    "X51E": "Market of execution code not muni",
    "X62F": "Interdealer submission must be sent to both RTTM and RTRS",
    "X901": "Cannot modify match data with regulatory only modify. Submit to RTTM",
    "X921": "Modify or cancel does not match any stored side",
    "X922": "Modify or cancel received for trade already canceled",
    "X924": "Cannot identify previous record. Provide TID or regulatory control number.",
    "X93A": "Unparsable MT515 message",
}
_PROVISIONAL = {
    "Q64I": "Trade indicator is not cash on customer report",
    "QZ01": "Regulatory Dollar Price missing",
    "QZ02": "Seller and buyer Regulatory Dollar Prices differ",
    "QZ03": "Seller and buyer ATS special condition indicator differ",
    "QZ04": "ATS special condition present on a customer trade",
    "X911": "Instruct received with trade date prior to Jan 2 2002",
    "X925": "Modify or cancel received more than two years after trade date",
}
_RETIRED = {
    "N912": "Inst recd more than 1 year after trade date. No dealer response required.",
    "Q112": "Dollar price calculated to premium call, not lowest",
    "Q113": "Dollar price calculated to par call, not lowest",
    "Q114": "Dollar price calculated to maturity date, not lowest",
    "Q115": "DP calculated to ETM date and lower price to call date exists",
    "Q116": "DP calcd to prerefunded date and lower price to call date exists",
    "Q12B": "Yield missing for possible regular way CUSIP",
    "Q12H": "Yield present on possibly defaulted issue",
    "Q471": "Contra intermediate dealer not known to MSRB",
    "Q47D": "Intermediate dealer symbol not known to MSRB",
    "X211": "Cannot change trade date",
}

CODES = {
    code: Code(code, text, status)
    for status, texts in zip(CodeStatus, (_LIVE, _PROVISIONAL, _RETIRED), strict=True)
    for code, text in texts.items()
}

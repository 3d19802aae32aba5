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
    status: CodeStatus = CodeStatus.LIVE

    @property
    def wire_text(self) -> str:
        return f"{_SEVERITIES[self.code[0]]} {self.text}"


def worst_first(codes: Collection[str]) -> tuple[str, ...]:
    return tuple(sorted(codes, key=_rank)) if codes else ()


def _rank(code: str) -> tuple[int, str]:
    return _RANKS[code[0]], code


_TABLE = (
    Code(
        "N912",
        "Inst recd more than 1 year after trade date. No dealer response required.",
        CodeStatus.RETIRED,
    ),
    Code("N913", "Trade reported after deadline"),
    Code("Q06A", "Reversal control number missing or incorrect on your or contraparty report"),
    Code("Q111", "Dollar price calculated from submitted yield differs from submitted price"),
    Code("Q112", "Dollar price calculated to premium call, not lowest", CodeStatus.RETIRED),
    Code("Q113", "Dollar price calculated to par call, not lowest", CodeStatus.RETIRED),
    Code("Q114", "Dollar price calculated to maturity date, not lowest", CodeStatus.RETIRED),
    Code(
        "Q115", "DP calculated to ETM date and lower price to call date exists", CodeStatus.RETIRED
    ),
    Code(
        "Q116",
        "DP calcd to prerefunded date and lower price to call date exists",
        CodeStatus.RETIRED,
    ),
    Code("Q11B", "Dollar price missing for regular way CUSIP"),
    Code("Q11E", "Dollar price out of reasonable range"),
    Code("Q121", "Yield specified twice in the message"),
    Code("Q12B", "Yield missing for possible regular way CUSIP", CodeStatus.RETIRED),
    Code("Q12E", "Yield out of reasonable range"),
    Code("Q12H", "Yield present on possibly defaulted issue", CodeStatus.RETIRED),
    Code("Q141", "No accrd int submitted, and trade not shown as having been traded flat"),
    Code("Q14F", "Calculated accrued interest does not match submitted accrued interest"),
    Code("Q14H", "Accrued interest submitted, but trade indicated as having been traded flat"),
    Code("Q151", "Commission more than 10 percent of dollar price"),
    Code("Q15H", "Commission present on inter dealer trade"),
    Code("Q16H", "Concession present on IDRO or customer trade"),
    Code("Q191", "Yield greater than dollar price"),
    Code("Q19F", "Accrued interest different on buyer and seller sides"),
    Code("Q221", "Trade time in the future"),
    Code("Q22E", "Time of trade before 0600 or after 2100"),
    Code("Q22F", "Seller and buyer times of trade differ by more than 15 minutes"),
    Code("Q311", "No CUSIP data available to RTRS"),
    Code("Q31D", "CUSIP appears to be invalid"),
    Code("Q331", "Par value not a multiple of 1000"),
    Code("Q42D", "Clearing ID not known to MSRB"),
    Code("Q44B", "Contra dealer symbol missing"),
    Code("Q44D", "Unknown contra party broker symbol"),
    Code("Q44F", "Contra party you indicated is not the contra party on the matching side"),
    Code("Q471", "Contra intermediate dealer not known to MSRB", CodeStatus.RETIRED),
    Code("Q47D", "Intermediate dealer symbol not known to MSRB", CodeStatus.RETIRED),
    Code("Q491", "Unknown dealer submitter combination"),
    Code("Q492", "Unknown clearing and contra symbol combination"),
    Code("Q49D", "Unknown dealer clearing combination"),
    Code("Q55D", "Invalid special condition indicator"),
    Code("Q55F", "Special condition indicator inconsistent with trade history"),
    Code("Q64D", "Trade indicator is not locked in on IDRO report"),
    Code("Q64I", "Trade indicator is not cash on customer report", CodeStatus.PROVISIONAL),
    Code("QZ01", "Regulatory Dollar Price missing", CodeStatus.PROVISIONAL),
    Code("QZ02", "Seller and buyer Regulatory Dollar Prices differ", CodeStatus.PROVISIONAL),
    Code("QZ03", "Seller and buyer ATS special condition indicator differ", CodeStatus.PROVISIONAL),
    Code("QZ04", "ATS special condition present on a customer trade", CodeStatus.PROVISIONAL),
    Code("S90A", "No regulatory data changed. Any previous errors still stand."),
    Code("S99A", "Acknowledgment. No error conditions found."),
    Code("U01G", "Trade report has participant xref number already in use. Change xref."),
    Code("U06B", "Reversal control number missing"),
    Code("U11C", "Dollar price in wrong format"),
    Code("U12C", "Yield in wrong format"),
    Code("U15C", "Commission in wrong format"),
    Code("U15H", "Commission present on principal trade"),
    Code("U16C", "Concession in wrong format"),
    Code("U211", "Modified trade date is greater than instruct receipt date"),
    Code("U212", "Trade date in the future"),
    Code("U21C", "Trade date or time in wrong format"),
    Code("U22E", "Modified interdealer trade time greater than instruct receipt time"),
    Code("U231", "Settlement date is before trade date"),
    Code("U31D", "CUSIP check digit missing or incorrect"),
    Code("U33C", "Par value in wrong format"),
    Code("U33D", "Par may not be zero"),
    Code("U41B", "Dealer symbol missing"),
    Code("U41D", "Dealer symbol not known to MSRB"),
    Code("U43D", "Submitter not known to MSRB"),
    Code("U52B", "Dealer capacity missing"),
    Code("U55F", "Special condition indicator inconsistent with trade details"),
    Code("X01B", "Dealer reference number missing"),
    Code("X01G", "Trade report has dealer reference number already in use"),
    Code("X211", "Cannot change trade date", CodeStatus.RETIRED),
    Code("X22E", "Modified customer or IDRO trade time greater than instruct receipt time"),
    Code("X311", "Cannot change CUSIP"),
    Code("X34E", "Par should not be in units"),
    Code("X411", "Cannot modify effecting dealer symbol"),
    Code("X41B", "Dealer symbol missing"),
    Code("X421", "Cannot modify clearing broker ID"),
    Code("X51E", "Market of execution code not muni"),
    Code("X62F", "Interdealer submission must be sent to both RTTM and RTRS"),
    Code("X901", "Cannot modify match data with regulatory only modify. Submit to RTTM"),
    Code("X911", "Instruct received with trade date prior to Jan 2 2002", CodeStatus.PROVISIONAL),
    Code("X921", "Modify or cancel does not match any stored side"),
    Code("X922", "Modify or cancel received for trade already canceled"),
    Code("X924", "Cannot identify previous record. Provide TID or regulatory control number."),
    Code(
        "X925",
        "Modify or cancel received more than two years after trade date",
        CodeStatus.PROVISIONAL,
    ),
    Code("X93A", "Unparsable MT515 message"),
)

CODES = {row.code: row for row in _TABLE}

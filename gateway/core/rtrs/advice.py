"""For each code that can be sent: the field at fault, the cause and the cure."""

from typing import NamedTuple


class Advice(NamedTuple):
    field: str | None  # for RTRS, an attribute of the MT515 or of its own party, or "contra"
    cause: str
    cure: str


# Code | field | cause, and then the cure on a line of its own.
_TABLE = """
X01B | xref | An Instruct has no X-REF
    | Give the trade your own reference in MAST
X01G | xref | The dealer has a standing trade with this X-REF, from the last three years
    | Use a new X-REF, or send a Modify if this is that trade
X22E | traded | A Modify moves the time of trade to after the Instruct arrived
    | Correct the time, or cancel the trade and report it again
X311 | cusip | A Modify or Cancel has another CUSIP
    | Cancel with the old CUSIP, and report the trade again
X34E | units | The quantity is in UNIT, not FAMT
    | Give the par in dollars, as FAMT
X411 | dealer | A Modify or Cancel has another dealer symbol
    | Cancel with the old symbol, and report the trade again
X41B | dealer | The dealer's side of a customer or IDRO report has no CORR
    | Add the symbol of the dealer that effected the trade
X421 | participant | A Modify or Cancel has another participant
    | Cancel with the old participant, and report the trade again
X51E | market | The market is not OTMU
    | Send OTMU in field 94B
X62F | destinations | An inter-dealer Instruct or DK, or a Cancel of a side that RTTM holds, goes to
    NSCCREGO
    | Send it to NSCCTRRS, with DEST01 and DEST02
X901 | receiver | A regulatory-only Modify changes match data
    | Send it to NSCCTRRS before the match. After it, reverse the trade and report it again
X911 | traded | The trade date is before 2002-01-02
    | Correct the trade date. An older trade is not reported
X921 | xref | No trade that this account may change has the reference
    | Check the X-REF, dealer and control number against the Instruct's reply
X922 | xref | The trade is already cancelled
    | Send an Instruct if the trade should stand
X924 | xref | There is no reference, or the references name two trades
    | Name one trade, by X-REF, TID or control number
X925 | traded | The trade date is over two years ago
    | Nothing: the trade can no longer be changed
X93A | record_type | The parties, direction or record type are missing or contradict each other
    | Give one buyer and one seller, with BUSE, 23G and PROC that agree
U01G | xref | The X-REF is that of an inter-dealer trade that settled, and was reported in the last
    three years
    | Change the X-REF with a Modify that gives the TID
U06B | reversed_reference | A reversal has no RCTL
    | Add the X-REF, TID or match control number of the trade that it reverses
U11C | price | The price or RGDP is malformed, or has over 4 whole digits or 8 decimals
    | Write it with a decimal comma, as 99,625
U12C | yield_ | A yield is malformed, or has over 3 whole digits or 4 decimals
    | Write it with a decimal comma, as 3,5, and N for minus
U15C | commission | The commission is malformed, negative, or has over 6 whole digits or 2 decimals
    | Write the trade's whole commission, as USD12,5
U15H | commission | A principal trade has a commission other than zero
    | Leave it out, or report the capacity AGEN
U16C | concession | The concession is malformed
    | Write it as USD12,5, or USDN12,5 if it is negative
U211 | traded | A Modify moves the trade date to after the Instruct arrived
    | Correct the date, or cancel the trade and report it again
U212 | traded | The trade date is after the day the Instruct arrived
    | Correct the trade date
U21C | traded | The trade date and time are malformed
    | Write them as YYYYMMDDHHMMSS, in Eastern time
U22E | traded | A Modify moves an inter-dealer time of trade to after the Instruct arrived
    | Correct the time of trade
U231 | settlement_date | The settlement date is before the trade date
    | Correct whichever is wrong
U31D | cusip | The CUSIP fails its check digit
    | Cancel the trade, and report it again with all nine characters right
U33C | par | Par is malformed, or has over 9 whole digits or 2 decimals
    | Write it in dollars with a decimal comma and no separators, as 25000,
U33D | par | Par is zero
    | Give the par, or cancel the trade
U41B | dealer | The submitter's side of an inter-dealer report has no CORR
    | Add the symbol of the dealer that effected the trade
U41D | dealer | The dealer symbol is not in the site's dealers
    | Import the dealer and send a Modify, or cancel and report again with the right symbol
U43D | originator | MEOR is no known submitter, participant or dealer
    | Give your submitter id, or list it for the dealer
U52B | capacity | The capacity is not PRIN or AGEN. A takedown, QSR trade or IDRO needs both sides'
    capacities
    | Add field 22F TRCA to the dealer's side
U55F | special_condition | The report contradicts its indicator: Mc4c or Mc5c on a customer trade,
    Mc2c on a purchase from a customer, or Mcc2 with a commission or between dealers
    | Correct the indicator or the term that it contradicts
Q06A | reversed_reference | A reversal's RCTLs do not name one standing trade with these
    participants, CUSIP, par, price and dates
    | Have both sides name the trade that is reversed, and repeat its terms
Q111 | price | The net price does not follow from the yield in TPRO
    | Correct the price, or leave the yield out
Q11B | price | There is no price, and it is not a when-issued trade with a yield
    | Report the dollar price. A trade with neither a price nor a yield is not published
Q11E | price | The price is outside rules.min_price to rules.max_price
    | Check that it is per 100 of par
Q121 | narrative_yield | There is a yield in both 90A and TPRO
    | Leave out the one in TPRO
Q12E | yield_ | A yield is outside rules.min_yield to rules.max_yield
    | Check that it is in percent
Q141 | accrued_interest | Final money has no accrued interest, and the bond is neither flat nor a
    zero
    | Add ACRU, even if it is zero, or the indicator M1cc
Q14F | accrued_interest | Accrued interest is further from Rule G-33's than
    rules.accrued_interest_tolerance
    | Check the amount and the settlement date
Q14H | accrued_interest | A trade marked flat has accrued interest
    | Remove the interest or the indicator M1cc
Q151 | commission | The commission is over 10% of the price
    | Check the amount: it is dollars for the whole trade
Q15H | commission | An inter-dealer trade has a commission
    | Leave it out
Q16H | concession | A customer or IDRO trade has a concession
    | Leave it out
Q191 | narrative_yield | The yield in TPRO is greater than the price
    | Check that the two are not swapped
Q19F | accrued_interest | The two sides report different accrued interest
    | Agree the amount with the contra party
Q221 | traded | The time of trade is after the Instruct arrived, on the same day
    | Check your clock, and that the time is Eastern
Q22E | traded | The time of trade is before 06:00 or after 21:00
    | Check that the time is Eastern, on the 24-hour clock
Q22F | traded | The two sides' times of trade are over 15 minutes apart
    | Agree the time with the contra party, and send a Modify
Q311 | cusip | The CUSIP is not in the site's securities
    | Check the CUSIP. Importing the security completes the trade on the feed
Q31D | cusip | The security is marked deleted, or is not municipal
    | Check the CUSIP, and cancel the trade if it is not reportable
Q331 | par | An inter-dealer par of 1,000 or more is not a multiple of 1,000
    | Report the multiple and the remainder as two trades
Q42D | participant | No dealer clears through the participant
    | Check the NSCC number
Q44B | contra | The contra party's side has no CORR
    | Add the contra dealer's symbol
Q44D | contra | The contra dealer's symbol is not in the site's dealers
    | Check the symbol
Q44F | contra | The contra dealer that you named is not the one on the matching side
    | Agree the symbols with the contra party
Q491 | originator | MEOR, or the account that sent the report, does not act for the dealer
    | Check the dealer, or list the submitter for it and send a Modify
Q492 | contra | The contra dealer clears through another participant
    | Check the contra's symbol and NSCC number
Q49D | participant | The dealer clears through another participant
    | Check the symbol and the NSCC number
Q55D | special_condition | The special condition indicator is invalid
    | Use M, then 0, 1 or 9, then 0, 2, 3, 4 or 5, then 0, 1 or 2. Mc2c needs 0 before it
Q55F | special_condition | The indicator is Mc2c after the security's first day of trading or first
    settlement date, or it is Mc5c and no identical side was purged
    | Use Mc2c only on the first day of trading, and Mc5c only to resubmit a purged side unchanged
Q64D | transaction_type | An IDRO report's transaction type is not TRLK
    | Send TRLK in field 22F TRTR
Q64I | transaction_type | A customer report's transaction type is not CASH
    | Send CASH in field 22F TRTR
QZ01 | regulatory_price | An inter-dealer trade done on price or final money has no RGDP
    | Add the contractual dollar price
QZ02 | regulatory_price | The two sides report different Regulatory Dollar Prices
    | Agree the price with the contra party, and send a Modify
QZ03 | special_condition | Only one side has the ATS indicator Mcc1
    | Agree the indicator with the contra party, and send a Modify
QZ04 | special_condition | A customer trade has the ATS indicator Mcc1
    | Leave it out: it is for inter-dealer trades
N913 | traded | The Instruct arrived after the deadline
    | Nothing cures this. Report sooner
S90A | - | A Modify changed nothing
    | Nothing. Any codes before it still stand
S99A | - | The report has no fault. An MT509 says so with AFFI, and no code
    | Nothing
F999 | - | It is not ISO 15022, is too long or cut short, or lacks SEME, a valid PREP or PAYM
    | Mend the line or field that the reply names
E016 | sender | The header's password is wrong, or the account may not send for its sender
    | Check the header's first 20 characters
E212 | receiver | The receiver is not NSCCREGO or NSCCTRRS
    | Use NSCCREGO for customer and IDRO trades, and NSCCTRRS for inter-dealer ones
E205 | destinations | The receiver disagrees with DEST
    | Give NSCCREGO DEST02 alone, and NSCCTRRS DEST01 with or without DEST02
E204 | destinations | A customer or IDRO trade, or a Modify of a reported side, lacks DEST02
    | Add DEST02
E007 | settlement_date | There is not exactly one of a valid settlement date and WISS. RTTM also
    refuses a date before the trade date, and final money without one
    | Give YYYYMMDD in field 98A, or WISS in 98B
E014 | price | There is more than one of price, yield and, between dealers, final money
    | Give just one. With final money, the price is 0,
F001 | reversal | It is a reversal of a customer trade or an IDRO
    | Cancel the trade instead
F002 | - | The gateway had an internal error
    | Send the same report again
E001 | xref | The X-REF is missing or in use in RTTM, or the references name two trades
    | Give a new X-REF on an Instruct, and name one trade otherwise
E003 | record_type | A Cancel is of a matched trade
    | Reverse the trade
E004 | cusip | The CUSIP is missing, or RTTM finds that it fails its check digit or is not the
    stored one
    | Correct it. To change a CUSIP, cancel and report again
E005 | par | Par is missing, or RTTM finds it zero, in units, or not whole dollars
    | Give it in whole dollars, as FAMT
E006 | traded | The trade date is missing, or RTTM finds it malformed, before 2002, in the future or
    no business day
    | Write the real one as YYYYMMDDHHMMSS, or for a closed day the next business day, with Mc4c
E008 | price | The price or yield is missing or malformed
    | Write it with a decimal comma, or 0, beside final money
E009 | settlement_amount | The settlement amount is bad
    | Write it as USD10206,89
E010 | parties | The buyer is an unknown participant, or is the report's own side and not the sender
    | Check the buyer's NSCC number and BUSE
E011 | parties | The seller is an unknown participant, or is the report's own side and not the
    sender
    | Check the seller's NSCC number and BUSE
E013 | transaction_type | TRTR, with TTCO and ITYP, names no kind of report, a buyer submits a
    takedown, or the sender is not approved for QSR trades or takedowns
    | Use one of the kinds of inter-dealer report that you may submit
E017 | parties | The buyer's symbol is not one to five letters or digits
    | Correct its CORR
E018 | parties | The seller's symbol is not one to five letters or digits
    | Correct its CORR
E030 | record_type | Match data can no longer change, or a DK is of a matched trade
    | Cancel an unmatched side, or reverse a matched trade
E202 | market | The market is not OTMU
    | Send OTMU in field 94B
E203 | target_type | TTCO does not suit TRTR
    | Use TSQS with TRLK, and TTQS with CASH
E206 | issue_type | ITYP does not suit TRTR
    | Use SY with TRDC, and TS with CASH
E207 | settlement_adjustment | SDAD is malformed
    | Give a number of days
E208 | settlement_type | SETR is missing or unknown
    | Use STRD or CPRO, or RPTO for neither
E209 | accrued_interest | The accrued interest is malformed
    | Write it as USD206,89
E210 | concession | The concession is malformed, or the trade is not on yield
    | Write it as USD12,5, on a trade on yield only
E998 | xref | RTTM holds no such trade
    | Check the references. Once a trade has left RTTM, send changes to NSCCREGO
E999 | dk_reason | A DK has no valid reason
    | Give one in DKRS
"""

_ROWS = (row.split(" | ") for row in _TABLE.strip().replace("\n    ", " ").split("\n"))
ADVICE = {
    code: Advice(None if field == "-" else field, cause, cure) for code, field, cause, cure in _ROWS
}

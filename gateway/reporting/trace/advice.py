"""The field, cause and cure of each reason that TRACE gives, and of each that we give for it."""

from enum import StrEnum

from gateway.core.rtrs.advice import Advice


class Withheld(StrEnum):
    """Why a report is not sent. These are ours, and none is in Appendix B."""

    ALREADY_REPORTED = "ALREADY REPORTED"
    NO_TRADE = "NO SUCH TRADE"
    SEVERAL_TRADES = "SEVERAL SUCH TRADES"
    EARLIER_TRADE = "ENTERED ON AN EARLIER DAY"
    FUTURE_DATE = "TRADE DATE IN THE FUTURE"
    ANOTHER_DAY = "SPOOLED ON ANOTHER DAY"
    REPORTED_ANOTHER_WAY = "REPORTED ANOTHER WAY"
    IN_DOUBT = "IN DOUBT"
    BEHIND_A_DOUBT = "EARLIER REPORT IN DOUBT"


# The gateway does not remember this reject, so the same bytes may be sent again.
TRANSIENT = frozenset(("TRACE TEMPORARILY NOT AVAILABLE",))
# These depend on when a row is sent, and a later run gives it new bytes.
TIME_DEPENDENT = frozenset(
    (
        "NOT WITHIN ALLOWABLE TIME",
        "INVALID AS-OF DATE",
        "EXECUTION TIME GREATER THAN TRADE REPORT TIME",
    )
)

# Reason | field | cause | cure
_TABLE = """
ALREADY REPORTED | reference | A trade of this reference and date stands, and TRACE would take this as a second one | Make it a Modify, or give another trade its own reference
NO SUCH TRADE | reference | No standing trade of this reference and date is known | Check both and that its entry was accepted, or give its number in control_number (reverses, on a reversal)
SEVERAL SUCH TRADES | reference | More than one standing trade has this reference | Give its number in control_number (reverses, on a reversal)
ENTERED ON AN EARLIER DAY | action | TRACE corrects a trade only on the day of its entry | Report a Reversal, and then any new terms as New
TRADE DATE IN THE FUTURE | trade_date | The trade's date is after the gateway's | Correct it, or submit it on that day
SPOOLED ON ANOTHER DAY | as_of | It did not go in on the day for which it was written, and would pass for today's | Write it again as an as-of entry with its trade date, or as a reversal
REPORTED ANOTHER WAY | | Its day ended before it left, and a person has said that its trade was reported by other means | Keep the record of that report
IN DOUBT | | It, or another version of it, left on an earlier day or over an AMQP link that fell, and no answer has come, so a resend could be a second trade | Look for it on the portal, or ask TRACE, and then run rtrs-dealer settle. Or if it is not there, send its row with --new-reference, or write its message again as-of
EARLIER REPORT IN DOUBT | reference | Nobody knows whether TRACE has this trade's earlier report | Run rtrs-dealer settle on that one or, if its answer has come, run submit again with the same file
SEQUENCE NUMBER | trailer | Another message has used this number today | If this trade has not been reported in any form, use --new-reference, with --sequence for the next number
NOT WITHIN ALLOWABLE TIME | | TRACE is open from 08:00 to 18:30 on business days | Run a blotter again then. Send a message as-of, or the same day with --new-reference
TRACE TEMPORARILY NOT AVAILABLE | | The gateway failed, and applied nothing | Run submit again with the same file
TERMINAL NOT AUTHORIZED | | The account is not among the site's firms | Ask the operator to import it
TRACE ENTRY SUSPENDED | | The firm is suspended | Ask the operator
INVALID AS-OF | as_of | The flag is neither Y nor blank, or a reversal lacks it | Give Y for a trade of an earlier day, and on every reversal
INVALID REVERSAL FLAG | reversal | The flag is neither R nor blank, or the original was entered today | Give R, and cancel a trade of today instead
INVALID SIDE | side | The side is neither B nor S | Give what the reporting firm did
INVALID VOLUME ENTERED | volume | The volume is zero, or not twelve digits | Give the number of bonds: 250 is 000025000000 in a message
MUST ENTER BOND SYMBOL OR CUSIP | cusip | No bond is named | Give its CUSIP or its symbol
INVALID SYMBOL | symbol | The symbol holds a space, or names more than one bond | Correct it, or give the CUSIP alone
INVALID CUSIP NUMBER | cusip | The CUSIP is malformed, or fails its check digit | Compare it to the source
BOND NOT FOUND | cusip | The site has no bond of this CUSIP or symbol | Check it, or ask the operator to import it
NOT CUSIP AND SYMBOL | symbol | The symbol is not that of the CUSIP | Correct one, or leave one out
BOND NOT TRACE AUTHORIZED | cusip | The bond is not a corporate one | Report a municipal bond to RTRS
THIS BOND HAS BEEN DELETED | cusip | The bond is no longer listed | Check the CUSIP, or ask the operator
INVALID PRICE | price | The price is zero, or not ten digits | Give dollars for 100 of par: 98.5 is 0098500000 in a message
PRICE REQUIRED | price | Only a when-issued trade may have no price | Give it
PRICE/YIELD REQUIRED | yield_ | The yield is missing, and this bond needs one or there is no price | Give both
PRICE OUT OF RANGE | price | The price is far from the market | Correct it or, if it is right, send it with the override
PRICE OUT OF OVERRIDE RANGE | price | The price is beyond what an override allows | Correct it
INVALID PRICE OVERRIDE | override | The override is neither O nor blank | Give the letter O, or nothing
INVALID YIELD SIGN | yield_sign | The sign is neither - nor blank, or has no yield | Leave it blank, unless the yield is negative
INVALID YIELD | yield_ | The yield is not six digits and at least three decimals | Write 5.25% as 000005250000
YIELD DOES NOT MATCH CALC-YLD | yield_ | The yield does not follow from the price, with commission | Correct one or, if both are right, send it with the override
INVALID SELLER COMMISSION | seller_commission | It is not eight digits | Give points a bond: 0.125 is 00125000
INVALID BUYER COMMISSION | buyer_commission | It is not eight digits | Give points a bond: 0.125 is 00125000
INVALID TRADE MODIFIER | modifier | It is not one that a firm may enter | Give C, ND, W, S02, S04 to S60, or nothing
INVALID P/A | seller_capacity | The seller's or the buyer's capacity is not P, A or blank | Give P for principal, or A for agent
INVALID TIME | execution_time | The time is not on the clock | Give Eastern time as HHMMSS
EXECUTION TIME GREATER THAN TRADE REPORT TIME | execution_time | The trade's time has not yet come | Give Eastern time, or report an earlier day's trade as-of
INVALID DATE | trade_date | The date is not on the calendar | Give it as MMDDYYYY
INVALID TRADE DATE | trade_date | The date is no business day, or is on a trade that is not as-of | Correct the date, or the as-of flag
INVALID AS-OF DATE | trade_date | An as-of trade or reversal must be of an earlier day, within a year | Correct the date or, if check or build assumed the wrong day, give --at
INVALID SPECIAL TRADE INDICATOR | special_price | The flag is neither Y nor blank | Give Y for a price away from the market
INVALID SPECIAL TRADE INDICATOR/SPECIAL MEMO | special_memo | A special price and its memo go together | Give both, or neither
INVALID CONTRA BRANCH SEQUENCE NUMBER | contra_branch | It holds more than capitals, digits and embedded spaces | Correct it, or leave it out
INVALID ENTRY: CP CLEAR NUMBER | cp_clearing | It is not four digits | Correct it, or leave it out
INVALID ENTRY: RP CLEAR NUMBER | rp_clearing | It is not four digits | Correct it, or leave it out
INVALID ENTRY | memo | The reversal differs from the trade that it names | Repeat every term of the original
RPID REQUIRED | rpid | No reporting party is named | Give your MPID
INVALID RPID | rpid | The site has no firm of this MPID | Give your own
RPID NOT AUTHORIZED | rpid | The reporting party is not the firm that sends | Give your own MPID, and a correspondent's as the give-up
INVALID RPID GIVE-UP | rpgu | The give-up is unknown, or is the reporting party | Give the correspondent's MPID, or nothing
RPID GIVE-UP NOT AUTHORIZED | rpgu | The reporting party has no give-up agreement with this firm | Ask the operator to add it to your give_ups
RPID INTRODUCING BROKER SUSPENDED | rpgu | The firm that is given up is suspended | Ask the operator
CPID REQUIRED | cpid | No contra party is named | Give its MPID, or C for a customer
INVALID CPID | cpid | The contra party is unknown, or is the firm itself | Give its MPID, or C for a customer
CPID NOT AUTHORIZED | cpid | The contra party is suspended | Ask the operator
INVALID CP GIVE-UP | cpgu | The give-up is unknown, is the contra party, or is a customer's | Give the correspondent's MPID, or nothing
CPID GIVE-UP NOT AUTHORIZED | cpgu | The contra party has no give-up agreement with this firm | Check it with the contra party
CPID INTRODUCING BROKER SUSPENDED | cpgu | The firm that the contra party gives up is suspended | Ask the operator
INVALID AGU | agu | This is not an automatic give-up | Give Y, your own MPID as the contra party, and the give-ups. With two, report the sale
CONTROL NUMBER REQUIRED FOR MEMO FIELD | memo | A reversal does not name its original | Put the original's control number in the internal memo
NO CONTROL NUMBER | target_control_number | No trade has this control number | Give the one from its BCEN or latest BCNW
NOT TRADE SUBMITTER | target_control_number | Another firm reported the trade | Ask that firm to correct it
TRADE ALREADY CANCELED | target_control_number | The trade is cancelled | Report it anew, if it should stand
CANNOT CANCEL 'NO TRADE' TRADE | target_control_number | A No/Was has replaced the trade | Give the control number from the BCNW
NOT AN OPEN TRADE | target_control_number | The trade is replaced or reversed, or was entered on an earlier day | Give its latest control number, and reverse an earlier day's
UPDATE OF FIELD REQUIRED | | The correction changes nothing | Change a term, or leave it out
"""  # noqa: E501

_FIXED_BY_AN_ENTRY = {
    "CANNOT CHANGE CUSIP": "cusip",
    "CORRECTION MAY NOT CHANGE BOND": "symbol",
    "CORRECTION MAY NOT CHANGE REVERSAL FLAG": "reversal",
    "CORRECTION MAY NOT CHANGE AS-OF FLAG": "as_of",
    "CORRECTION MAY NOT CHANGE CONTRA MPID": "cpid",
    "CORRECTION MAY NOT CHANGE CONTRA GIVEUP": "cpgu",
    "CORRECTION MAY NOT CHANGE CONTRA CLEARING NUMBER": "cp_clearing",
}

ADVICE = {
    reason: Advice(field or None, cause, cure)
    for reason, field, cause, cure in (
        map(str.strip, line.split("|")) for line in _TABLE.strip().splitlines()
    )
} | {
    reason: Advice(field, "A No/Was cannot change this", "Cancel the trade, and enter it anew")
    for reason, field in _FIXED_BY_AN_ENTRY.items()
}

_UNKNOWN = Advice(None, "TRACE rejected it", "Look the reason up in the CTCI specification")


def advice_for(reason: str) -> Advice:
    """A reason may go on to give details."""
    start = "SEQUENCE NUMBER" if reason.startswith("SEQUENCE NUMBER") else reason.partition(":")[0]
    return ADVICE.get(reason) or ADVICE.get(start, _UNKNOWN)

"""The headings and codes that order systems write, for drafting a map."""

import re

_TRADE = "(?:trade|trd|exec|execution|executed|transaction|trans|txn|transact|deal|fill|last)"
_NUMBER = "(?:id|no|num|nbr|number|ref|reference)"
_CUSTOMER = "(?:customer|cust|client|cpty|counterparty|contra)"
_CONTRA = "(?:contra|cpty|counterparty)"

# Each is matched against a heading's letters and digits, less its unit or zone. For one column, an
# earlier pattern is preferred.
_PATTERNS = {
    "xref": (
        f"xref|(?:trade)?(?:ticket|tkt){_NUMBER}?",
        f"{_TRADE}{_NUMBER}|ref(?:erence)?{_NUMBER}?",
    ),
    "side": (
        f"(?:dealer|firm|our|{_TRADE})?(?:side|bs|buysell|direction|botsld|ps)",
        f"{_CUSTOMER}s?(?:side|bs|buysell|direction|action)",
    ),
    "cusip": (f"cusip{_NUMBER}?", f"(?:security|sec|bond|instrument){_NUMBER}?"),
    "par": (
        f"{_TRADE}?(?:par|face)(?:amount|amt|value)?",
        f"{_TRADE}?(?:qty|quantity|size|nominal|notional|bonds|numberofbonds|volume)",
    ),
    "price": (f"(?:{_TRADE}|dollar|clean)?(?:price|px|prc)",),
    "yield": (f"{_TRADE}?(?:yield|yld)(?:pct)?", "(?:ytw|yieldtoworst)(?:pct)?"),
    "trade_date": (f"{_TRADE}(?:date|dt)|td", "date"),
    "trade_time": (
        f"{_TRADE}(?:date)?(?:time|tm|timestamp|at)|timeof{_TRADE}|executed|traded(?:at)?",
        "time|datetime|timestamp",
    ),
    "time_zone": ("timezone|tz|zone",),
    "settlement_date": (
        "(?:settlement|settle|settl|sett|setl|stl|value)(?:date|dt)|sd|settles?|settlement",
    ),
    "capacity": (
        "(?:trade|order|dealer)?(?:capacity|cap|cpcty)|pa|prin(?:cipal)?(?:agent|agency|agcy)",
    ),
    "action": (f"(?:{_TRADE}|ticket|record)?(?:action|status)|recordtype",),
    "kind": (f"kind|(?:trade|{_CONTRA})type",),
    "dealer": (
        "dealer(?:symbol|id|code)?|ebs|mpid|rpid|reporting(?:party|mpid)",
        "(?:executing|exec)(?:dealer|broker|firm)|firm",
    ),
    "participant": (f"participant{_NUMBER}?|(?:nscc|clearing){_NUMBER}|nscc",),
    "contra_dealer": (f"{_CONTRA}(?:dealer|mpid|symbol|broker|firm)|cpid", f"{_CONTRA}(?:party)?"),
    "contra_participant": (f"{_CONTRA}(?:participant|nscc|clearing){_NUMBER}?",),
    "commission": ("(?:commission|comm)(?:amount|amt)?",),
    "settlement_amount": ("(?:final|net)money|(?:net|settlement|settle)(?:amount|amt)",),
    "accrued_interest": ("accrued(?:interest|int)?|accrint",),
    "when_issued": ("whenissued|wi",),
}
HEADINGS = {name: [re.compile(one).fullmatch for one in row] for name, row in _PATTERNS.items()}

# A single letter that could mean two things, such as C for cancel or correct, is left out.
_WORDS = {
    "side": {"Buy": "b buy bot bought by purchase", "Sell": "s sell sld sold sl sale"},
    "capacity": {
        "Principal": "p pr prin princ principal riskless risklessprincipal rp",
        "Agent": "a ag agt agcy agen agent agency",
    },
    "action": {
        "New": "n new active live done filled executed booked confirmed settled original ok",
        "Modify": "modify modified mod amend amended amd correct corrected correction corr replace",
        "Cancel": "cancel cancelled canceled canc cxl cxld void voided bust busted deleted",
    },
    "kind": {
        "Customer": "customer cust client retail institutional",
        "Inter-dealer": "interdealer dealer street brokerdealer bd",
    },
}
CODES = {
    name: {word: meaning for meaning, words in meanings.items() for word in words.split()}
    for name, meanings in _WORDS.items()
}

UNITS = dict.fromkeys(("m", "k", "000", "000s", "thousands", "bonds"), 1000) | dict.fromkeys(
    ("mm", "millions"), 1_000_000
)
is_customers = re.compile(_CUSTOMER).match
is_principal_amount = re.compile(
    "principal(?:amount|amt)?|(?:gross|net)(?:amount|amt|money)"
).fullmatch
is_corporate = re.compile("rpid|cpid|trace.*|reportingparty|(?:buyer|seller)commission").fullmatch
# Only these are drafted under `ignore`. Free text is not, since it may say "cancelled".
is_of_no_account = re.compile(
    "(?:trader|desk|book|portfolio|strategy|sales(?:person|rep)?|rep|account|acct|issuer|office)"
    f"(?:{_NUMBER}|name|code)?|(?:security|sec|bond)?(?:description|desc)|security(?:name)?"
    "|coupon(?:rate|pct)?|cpn|maturity(?:date)?|rating|sector|principal(?:amount|amt)|enteredby"
).fullmatch

"""Why a participant does not know a trade that is alleged against it."""

# v1.2.1, Appendix B.4: those that can apply to a municipal bond.
DK_REASONS = {
    "E998": "Trade not found",
    "E107": "Duplicate trade",
    "E004": "Unknown security",
    "E005": "Bad quantity",
    "E006": "Bad trade date",
    "E007": "Bad settlement date",
    "E008": "Bad price",
    "E009": "Bad amount",
    "E010": "Bad buyer party",
    "E011": "Bad seller party",
    "E013": "Transaction type error",
    "E014": "Price method error",
    "E015": "Commission error",
    "E017": "Buyer executing firm error",
    "E018": "Seller executing firm error",
    "E203": "Trade type or target indicator error",
    "E206": "Issue type error",
    "E207": "Settlement date adjustment error",
    "E208": "Settlement type error",
    "E209": "Interest error",
    "E210": "Concession error",
    "E999": "Other bad data",
}

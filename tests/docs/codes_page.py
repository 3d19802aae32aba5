"""docs/reporting/codes.md, from the gateway's own tables."""

from pathlib import Path

from gateway.core.rtrs.advice import ADVICE
from gateway.core.rtrs.codes import CODES, CodeStatus, worst_first

PAGE = Path(__file__).parents[2] / "docs/reporting/codes.md"

TEMPLATE = """\
<!-- Written by `make docs` from gateway/core/rtrs/codes.py and advice.py. Edit those. -->

# Reason codes

Look up a code from a reply here, to find its cause and its cure.
[Reporting](reporting.md#codes-and-status) says what each first letter means for the trade, and
[the glossary](../glossary.md) explains the terms. In an indicator such as `Mc2c`, `c` stands for
any digit.

## From RTRS

The texts in italics are the MSRB's, and the causes are our reading of them. We could not confirm
the four characters of a provisional code, so the setting `rules.codes` can replace them.

{raised}

Retired, and never sent: {retired}.

## Rejections

A report that never reaches RTRS's rules is rejected by `NSCCTRRS`, and nothing is applied. The
reply's text names the fault.

{rejections}
"""


def _advice(code):
    _, cause, cure = ADVICE[code]
    stop = "" if cure.endswith(",") else "."  # after a decimal comma, it would pass for a point
    return f"{cause}. Cure: {cure}{stop}"


def render():
    raised, retired = [], []
    for code in worst_first(CODES):
        if CODES[code].status is CodeStatus.RETIRED:
            retired.append(f"`{code}`")
            continue
        label = " (provisional)" * (CODES[code].status is CodeStatus.PROVISIONAL)
        raised.append(f"- `{code}`{label}: *{CODES[code].text.rstrip('.')}.* {_advice(code)}")
    rejections = [f"- `{code}`: {_advice(code)}" for code in sorted(ADVICE) if code not in CODES]
    return TEMPLATE.format(
        raised="\n".join(raised), retired=", ".join(retired), rejections="\n".join(rejections)
    )

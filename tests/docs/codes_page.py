"""docs/reporting/codes.md, from the gateway's own tables."""

from pathlib import Path

from gateway.core.rtrs.advice import ADVICE
from gateway.core.rtrs.codes import CODES, CodeStatus, worst_first

PAGE = Path(__file__).parents[2] / "docs/reporting/codes.md"

TEMPLATE = """\
<!-- Written by `make docs` from gateway/core/rtrs/codes.py and advice.py. Edit those. -->

# Reason codes

[Reporting](reporting.md#codes-and-status) says what each first letter means for the trade. The
texts are the MSRB's. The causes are this gateway's reading of them.

## From RTRS

We could not confirm the four characters of a provisional code. The setting `rules.codes`
replaces them.

| Code | Text | Cause | Cure |
|---|---|---|---|
{raised}

Retired, and never sent: {retired}.

Version 3.0's revision history also names `Q35J` and `Q66E`. We lack their texts, and never
send them.

## Rejections

A report that never reaches RTRS's rules is rejected by `NSCCTRRS`, and nothing is applied. The
reply's text names the fault.

| Code | Cause | Cure |
|---|---|---|
{rejections}
"""


def render():
    raised, retired = [], []
    for code in worst_first(CODES):
        if CODES[code].status is CodeStatus.RETIRED:
            retired.append(f"`{code}`")
            continue
        label = " (provisional)" * (CODES[code].status is CodeStatus.PROVISIONAL)
        _, cause, cure = ADVICE[code]
        raised.append(f"| `{code}`{label} | {CODES[code].text} | {cause} | {cure} |")
    rejections = [
        f"| `{code}` | {advice.cause} | {advice.cure} |"
        for code, advice in sorted(ADVICE.items())
        if code not in CODES
    ]
    return TEMPLATE.format(
        raised="\n".join(raised), retired=", ".join(retired), rejections="\n".join(rejections)
    )

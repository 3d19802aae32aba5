"""What the dealers' pages say of each code."""

import re

from gateway.core.rtrs.advice import ADVICE
from gateway.reporting.outcomes import Finding
from gateway.web.portal.dealers.advice import on_screen

# An MT515's qualifiers, indicators and fields, and the site's settings.
NOT_ON_A_FORM = re.compile(
    r"\b(?:[A-Z]{4}s?|M[0-9c]{3}|USD\S+|DEST0.|Instruct|Modify|header|field \d+)\b|rules\.|comma\b"
)
ON_A_FORM = {"RTTM", "RTRS", "NSCC", "IDRO"}


def test_a_stored_trades_codes_are_explained_in_the_words_of_the_forms():
    findings = tuple(
        Finding(code, one.cause, one.cure, 1) for code, one in ADVICE.items() if code[0] in "UQN"
    )
    unexplained = {
        one.code: words
        for one in on_screen(findings)
        if (words := set(NOT_ON_A_FORM.findall(f"{one.cause}. {one.cure}")) - ON_A_FORM)
    }
    assert len(findings) > 50 and unexplained == {}


def test_a_refusal_keeps_its_own_cause():
    refusal = Finding("E016", "Only the clearing broker reports an IDRO", ADVICE["E016"].cure, 1)
    (shown,) = on_screen((refusal,))
    assert (shown.cause, shown.cure) == (refusal.cause, "Check the dealer and the participant")

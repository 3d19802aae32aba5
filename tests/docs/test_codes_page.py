import re

from gateway.core.rtrs.advice import ADVICE
from gateway.core.rtrs.codes import CODES, CodeStatus
from tests.docs.codes_page import PAGE


def test_every_rejection_in_the_core_has_a_cause_and_a_cure(pytestconfig):
    core = pytestconfig.rootpath / "gateway/core"
    sources = set(core.rglob("*.py")) - {core / "rttm/dk_reasons.py"}  # a dealer gives those
    used = {code for path in sources for code in re.findall(r'"([EF]\d{3})"', path.read_text())}
    assert "F999" in used
    assert used - set(ADVICE) == set()


def test_every_code_that_is_not_retired_is_listed_and_the_provisional_ones_are_marked():
    listed = dict(re.findall(r"^- `([XUQNS]\w{3})`(.*?): ", PAGE.read_text(), re.MULTILINE))
    assert listed == {
        code: " (provisional)" * (row.status is CodeStatus.PROVISIONAL)
        for code, row in CODES.items()
        if row.status is not CodeStatus.RETIRED
    }

import pytest

from gateway.site.settings import KEYS
from tests.docs import tables
from tests.docs.generate import filled, out_of_date
from tests.docs.pages import pages


def test_the_pages_are_as_generated():
    assert [page.name for page, _ in out_of_date()] == [], "run `make docs`"


def test_every_setting_has_one_sentence():
    for key in KEYS:
        row = tables.settings([key]).splitlines()[-1]
        assert row.endswith(". |") and row.count(". ") == 1, row


def test_every_setting_is_in_a_table():
    manual = "".join(page.read_text() for page in pages())
    assert [key for key in KEYS if f"\n| `{key}` | " not in manual] == []


def test_a_stale_table_is_replaced_and_the_prose_stays():
    assert filled("Before\n<!-- settings: feed.port -->\n| old |\n<!-- end -->\nAfter\n") == (
        "Before\n<!-- settings: feed.port -->\n| Setting | Default | Meaning |\n|---|---|---|\n"
        "| `feed.port` | 7001 | The feed's port. |\n<!-- end -->\nAfter\n"
    )


def test_a_flag_is_shown_with_its_default_and_its_choices_stay_in_one_cell():
    _, _, row = tables.flags(["rtrs-feed", "tail", "--format"]).splitlines()
    assert row.startswith("| `--format [") and r"\|" in row and " Default: " in row
    assert row.replace(r"\|", "").count("|") == 3


@pytest.mark.parametrize(
    "text",
    [
        "<!-- settings: mail -->\nProse\n<!-- end -->",
        "<!-- settings: male -->\n<!-- end -->",
        "<!-- flags: rtrs-feed tale -->\n<!-- end -->",
        "<!-- flags: rtrs-feed tail --none -->\n<!-- end -->",
    ],
)
def test_a_wrong_mark_is_named(text):
    with pytest.raises(ValueError, match=text.partition("\n")[0]):
        filled(text)

"""`make docs`: writes the page of reason codes, and fills the marked tables of every page.

A table stands between a line such as `<!-- flags: rtrs-feed sync -->` or `<!-- settings: mail -->`
and the line `<!-- end -->`.
"""

import re

from tests.docs import codes_page, tables
from tests.docs.pages import pages

_TABLES = {"flags": tables.flags, "settings": tables.settings}
# Only a table's rows are replaced, so that a forgotten end mark costs no prose.
_MARKED = re.compile(
    r"^(<!-- (flags|settings): (.+) -->\n)(?:\|.*\n|\n)*(<!-- end -->$)?", re.MULTILINE
)


def filled(text):
    def fill(match):
        mark, kind, words, end = match.groups()
        if not end:
            raise ValueError(f"{mark.strip()} needs <!-- end --> straight after its table.")
        try:
            return mark + _TABLES[kind](words.split()) + end
        except LookupError as error:
            raise ValueError(f"Cannot fill {mark.strip()}: {error}.") from None

    return _MARKED.sub(fill, text)


def out_of_date():
    """Each page that is not as generated, with the text that it should have."""
    for page in pages():
        text = page.read_text()
        wanted = codes_page.render() if page == codes_page.PAGE else filled(text)
        if wanted != text:
            yield page, wanted


if __name__ == "__main__":
    for page, text in out_of_date():
        page.write_text(text)

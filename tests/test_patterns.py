"""Before 3.11.5, and so on Debian 12, Python matches a possessive group wrongly."""

import re


def test_no_source_has_a_possessive_group(pytestconfig):
    sources = [
        path
        for package in ("feedhandler", "gateway", "protocol")
        for path in (pytestconfig.rootpath / package).rglob("*.py")
    ]
    possessive = re.compile(r"(?<!\\)\)([*+?]|\{+[\d,]+\}+)\+")
    assert sources
    assert [path for path in sources if possessive.search(path.read_text())] == []

import re

from tests.docs.pages import ROOT, broken_links, files, resolves, unreachable

SOURCES = ("protocol", "feedhandler", "gateway", "deploy", "certs", "tests", ".ci")


def test_every_link_and_anchor_resolves():
    assert broken_links() == []


def test_every_page_can_be_reached_from_the_readme():
    assert unreachable() == []


def test_every_page_that_code_names_exists():
    named = {
        (path.relative_to(ROOT), page.decode(), anchor.decode())
        for path in files()
        if path.relative_to(ROOT).parts[0] in SOURCES
        for page, anchor in re.findall(rb"\b(docs/[\w/-]+\.md)(?:#([\w-]+))?", path.read_bytes())
    }
    assert len(named) > 10
    assert [one for one in named if not resolves(ROOT / one[1], one[2])] == []


def test_the_checks_find_what_is_wrong_and_nothing_else(tmp_path):
    for name, text in {
        ".gitignore": "/build/",
        "build/ignored.md": "[x](gone.md)",
        "README.md": "[a](guide) [b](guide/README.md#the---set-flag-1) [c](https://example.com/x)"
        ' `[d](code.md)`\n\n| x |\n|---|\n| [e](gone.md) |\n\n![f](gone.png) <img src="gone.svg">',
        "guide/README.md": "# The `--set` flag\n# The `--set` flag\n```\n# code\n```\n[g](#code)",
        "guide/orphan.md": "[h](../README.md) [i](../..)",
    }.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text)
    assert broken_links(tmp_path) == [
        "README.md: gone.md",
        "README.md: gone.png",
        "README.md: gone.svg",
        "guide/README.md: #code",
        "guide/orphan.md: ../..",
    ]
    assert unreachable(tmp_path) == ["guide/orphan.md"]

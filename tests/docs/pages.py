"""The checkout's Markdown pages, with their links and anchors as GitHub reads them."""

import os
import re
from collections import Counter
from functools import cache
from pathlib import Path
from urllib.parse import unquote, urlsplit

from markdown_it import MarkdownIt

ROOT = Path(__file__).resolve().parents[2]

_MARKDOWN = MarkdownIt("commonmark").enable("table")
_HTML_LINK = re.compile(r'\b(?:href|src)="([^"]*)"')


def files(root=ROOT):
    """The project's own files. Git is not asked, since an exported tree has none."""
    ignored = {line.strip("/") for line in (root / ".gitignore").read_text().splitlines()}
    for folder, folders, names in os.walk(root):
        folders[:] = set(folders) - {"__pycache__"}
        if Path(folder) == root:
            folders[:] = [
                name
                for name in folders
                if name not in ignored
                and (name == ".ci" or not name.startswith("."))
                and not (root / name / "pyvenv.cfg").exists()
            ]
        yield from (Path(folder, name) for name in names)


def pages(root=ROOT):
    return sorted(path for path in files(root) if path.suffix == ".md")


@cache
def _tokens(page):
    return _MARKDOWN.parse(page.read_text())


def links(page):
    """Each relative link or picture: as it is written, its file, and its anchor."""
    for block in _tokens(page):
        for token in (block, *(block.children or ())):
            targets = [token.attrs[name] for name in ("href", "src") if name in token.attrs]
            if token.type.startswith("html_"):
                targets += _HTML_LINK.findall(token.content)
            for target in targets:
                url = urlsplit(target)
                if not url.scheme and not url.netloc:
                    path = (page.parent / unquote(url.path)).resolve() if url.path else page
                    yield target, path, unquote(url.fragment)


def anchors(page):
    tokens, seen = _tokens(page), Counter()
    for number, token in enumerate(tokens):
        if token.type == "heading_open":
            parts = tokens[number + 1].children
            title = "".join(one.content for one in parts if one.type in ("text", "code_inline"))
            slug = re.sub(r"[^\w\- ]", "", title.lower()).replace(" ", "-")
            yield f"{slug}-{seen[slug]}" if seen[slug] else slug
            seen[slug] += 1


def resolves(path, anchor):
    return path.exists() and (not anchor or path.suffix != ".md" or anchor in anchors(path))


def broken_links(root=ROOT):
    return [
        f"{page.relative_to(root)}: {target}"
        for page in pages(root)
        for target, path, anchor in links(page)
        if not (path.is_relative_to(root) and resolves(path, anchor))
    ]


def unreachable(root=ROOT):
    unseen, waiting = set(pages(root)), [root / "README.md"]
    while waiting:
        path = waiting.pop()
        page = path / "README.md" if path.is_dir() else path
        if page in unseen:
            unseen.remove(page)
            waiting += [path for _, path, _ in links(page)]
    return sorted(str(page.relative_to(root)) for page in unseen)

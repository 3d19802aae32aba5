"""Reads a tutorial's steps from its Markdown, and compares what a step prints with the page.

| Block | Is |
|---|---|
| `sh` | Commands, which must all succeed. With `sh exits-1`, the last must exit 1 |
| `sh not-run` | The install itself, which the environment under test stands for |
| `python` | A file to save, which its first line names in a comment |
| `text` | All that the commands before it print, but for spacing. `...` stands for anything |
| `text varies` | The same, with figures that depend on the machine |
"""

import re
from dataclasses import dataclass

_BLOCK = re.compile(r"^```([^\n]*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
_FIGURE = r"\d+(?:[,.]\d+)*"


@dataclass
class File:
    name: str
    text: str


@dataclass
class Commands:
    text: str
    status: int
    shown: str = ""
    varies: bool = False

    def shows(self, printed):
        shown, printed = (" ".join(text.split()) for text in (self.shown, printed))
        if self.varies:
            shown, printed = (re.sub(_FIGURE, "0", text) for text in (shown, printed))
        pattern = ".*".join(re.escape(part.strip()) for part in shown.split("..."))
        return re.fullmatch(pattern, printed) is not None


def steps(page):
    found = []
    for kind, text in _BLOCK.findall(page):
        if kind in ("sh", "sh exits-1"):
            found.append(Commands(text, status=int(kind != "sh")))
        elif kind == "python":
            found.append(File(re.match(r"# (\w+\.py)\n", text)[1], text))
        elif kind in ("text", "text varies"):
            assert isinstance(found[-1], Commands), f"no command prints this:\n{text}"
            assert not found[-1].shown, f"no command prints this:\n{text}"
            found[-1].shown, found[-1].varies = text, kind != "text"
        else:
            assert kind == "sh not-run", f"a block of the kind {kind!r} would go unchecked"
    return found

"""The manual's tables of flags and of settings, from the code that defines them."""

import ast
import inspect
import re
from decimal import Decimal
from functools import cache
from itertools import pairwise, takewhile
from pkgutil import resolve_name

import click
import msgspec

from gateway.site.settings import KEYS, Settings

_PROGRAMS = {
    "rtrs-gateway": "gateway.cli.main:main",
    "rtrs-feed": "feedhandler.cli:main",
    "rtrs-dealer": "gateway.cli.dealer:main",
}


def flags(words):
    """`rtrs-feed sync` gives the command's flags, and `rtrs-feed sync --since` only that one."""
    program, *names = path = list(takewhile(lambda word: not word.startswith("-"), words))
    command = resolve_name(_PROGRAMS[program])
    for name in names:
        command = command.get_command(click.Context(command), name)
        if command is None:
            raise LookupError(f"there is no command {' '.join(path)}")
    options = [
        one
        for one in command.params
        if isinstance(one, click.Option) and not one.hidden and "--version" not in one.opts
    ]
    if wanted := words[len(path) :]:
        by_flag = {flag: one for one in options for flag in one.opts + one.secondary_opts}
        options = [by_flag[flag] for flag in wanted]
    context = click.Context(command)
    return _table(("Flag", "Meaning"), [_flag_row(one, context) for one in options])


def _flag_row(option, context):
    usage, _ = option.get_help_record(context)
    meaning, extra = option.help or "", option.get_help_extra(context)
    # Help is plain text, in which these would be read as Markdown.
    meaning = re.sub(r"`[^`]*`|([*<])", lambda m: "\\" * bool(m[1]) + m[0], meaning)
    meaning = re.sub(r"\[default: (.*)\]", r"Default: \1.", meaning)
    if "default" in extra:
        meaning += f" Default: {extra['default']}."
    return f"`{usage}`", meaning + " Required." * option.required


def settings(words):
    """Each word is a section, such as `mail`, or one setting, such as `feed.port`."""
    rows = []
    for word in words:
        keys = [key for key in KEYS if word in (key, key.partition(".")[0])]
        if not keys:
            raise LookupError(f"there is no setting {word}")
        rows += map(_setting_row, keys)
    return _table(("Setting", "Default", "Meaning"), rows)


def _setting_row(key):
    section, name = key.split(".")
    values = getattr(Settings(), section)
    return f"`{key}`", _shown(getattr(values, name)), _meanings(type(values))[name]


@cache
def _meanings(section):
    """The docstring under each field, which Python does not keep."""
    (definition,) = ast.parse(inspect.getsource(section)).body
    return {
        field.target.id: below.value.value
        for field, below in pairwise(definition.body)
        if isinstance(field, ast.AnnAssign) and isinstance(below, ast.Expr)
    }


def _shown(default):
    if default in ("", (), {}):
        return "none"
    if isinstance(default, str):
        return f"`{default}`"
    return str(default) if isinstance(default, Decimal) else msgspec.json.encode(default).decode()


def _table(heads, rows):
    def line(cells):
        return "| " + " | ".join(" ".join(one.split()).replace("|", r"\|") for one in cells) + " |"

    return "\n".join([line(heads), "|---" * len(heads) + "|", *map(line, rows)]) + "\n"

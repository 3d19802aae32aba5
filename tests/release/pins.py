"""The public interface and the stored records as lines of text, one promise a line.

`python -m tests.release.pins` adds what is new to the files in `pinned/`, and never removes a line.
A callable's or command's own line names all that it requires, so a new required argument changes
that line, where a new optional one only adds another.
"""

import dataclasses
import dis
import inspect
import json
import re
import sqlite3
import sys
from contextlib import closing
from enum import Enum
from pathlib import Path
from types import ModuleType, SimpleNamespace, UnionType

import click
import msgspec
from msgspec import NODEFAULT

import feedhandler
import protocol
from feedhandler import testing
from feedhandler.cli import main as rtrs_feed
from feedhandler.sinks.sink import Position
from feedhandler.store import export, frames, schema
from feedhandler.store.reader import Change
from gateway import dealer
from gateway.base.metrics import Metrics
from gateway.cli.dealer import main as rtrs_dealer
from gateway.cli.main import main as rtrs_gateway
from gateway.core.effects import Batch
from gateway.core.state import Counter
from gateway.dealer.desk.prints import Print
from gateway.dealer.desk.timeliness import Timing
from gateway.dealer.watch.holding import Item
from gateway.ops.backup_file import Manifest
from gateway.reporting.display import json_lines
from gateway.reporting.trace_reports import Draft
from gateway.server.cluster.records import Record
from gateway.site.settings import Settings
from gateway.store.queries import compliance, corrections, prices, trails
from gateway.web.app import make_app
from gateway.web.portal.dealers import listing
from gateway.web.portal.firms import export as trace_export
from gateway.web.portal.middleware import Portal
from gateway.web.subscription import SubscriptionApi
from tests.support.reports import INSTRUCT

PINNED = Path(__file__).with_name("pinned")
RECORD = "python -m tests.release.pins"
PACKAGES = (protocol, feedhandler, dealer, testing)

# Our own modules share these, so they have no underscore. docs/compatibility.md lists them.
PRIVATE = {
    "protocol.ctci.values": ("Implied", "is_digits"),
    "gateway.dealer.Report": ("place", "shown_xref", "with_reference", "xrefs"),
    "gateway.dealer.TraceReport": (
        "afresh",
        "content",
        "day_first",
        "place",
        "reference",
        "shown_xref",
        "xrefs",
    ),
}
# A record's class name is not stored, so may change. Its pins keep the name that it had first.
FIRST_NAMES = {
    "Email": "Letter",
    "EmailFinished": "LetterFinished",
    "EmailPrepared": "LetterSealed",
    "InterDealerTerms": "Street",
    "NoticeKind": "Occasion",
}
PARTS_OF_PAGES = ("/portal/static/{name}", "/portal/tape/rows", "/portal/{rest:path}")
LINE = (
    b"1=T,2=1,4=2026030200000001,5=S,6=I,7=93974DUH9,14=20260302,15=092000,17=10000.00,"
    b"23=20260302,24=093000,25=1.10"
)
_PROTOCOLS = {"__iter__", "__next__", "__enter__", "__aiter__", "__anext__", "__aenter__"}


def _is_ours(thing):
    module = getattr(thing, "__module__", None) or ""
    return module.partition(".")[0] in ("protocol", "feedhandler", "gateway")


def _is_public(owner, name):
    return name in _PROTOCOLS or not (name.startswith("_") or name in PRIVATE.get(owner, ()))


def public_names():
    """Return each public object by its full name."""
    found, modules = {}, list(PACKAGES)
    for module in modules:
        own = [
            name
            for name, thing in vars(module).items()
            if getattr(thing, "__module__", None) == module.__name__
        ]
        for name in getattr(module, "__all__", own):
            if _is_public(module.__name__, name):
                found[f"{module.__name__}.{name}"] = thing = getattr(module, name)
                if isinstance(thing, ModuleType):
                    modules.append(thing)
    return found


def python():
    things, first_names = public_names(), {}
    for name, thing in things.items():
        first_names.setdefault(id(thing), name)
    for name, thing in things.items():
        if isinstance(thing, type) and first_names[id(thing)] != name:
            yield f"{name} is {first_names[id(thing)]}"
        elif isinstance(thing, type):
            yield from describe_class(name, thing, first_names)
        elif isinstance(thing, UnionType):
            yield from (f"{name} includes {one.__name__}" for one in thing.__args__)
        elif isinstance(thing, ModuleType):
            yield f"{name} is a module"
        elif callable(thing):
            yield from describe_call(name, thing)
        elif _is_ours(thing):
            for method, _ in inspect.getmembers(type(thing), inspect.isfunction):
                if _is_public(name, method):
                    yield from describe_call(f"{name}.{method}", getattr(thing, method))
        else:
            yield f"{name} = {thing!r}"
    for method, function in inspect.getmembers(frames.Frames, inspect.isfunction):
        if _is_public("", method):
            yield from describe_call(f"a result of feedhandler.Store: {method}", function, skip=1)


def describe_class(name, cls, names):
    if issubclass(cls, Enum):
        yield from (f"{name}.{one.name} = {one.value!r}" for one in cls)
        if issubclass(cls, str):
            yield f"{name} is a kind of str"
        return
    for base in cls.__mro__[1:]:
        if id(base) in names or base in (Exception, ValueError):
            yield f"{name} is a kind of {names.get(id(base), base.__name__)}"
    if not issubclass(cls, Exception):  # which users catch, and do not make
        yield from describe_call(name, cls)
    if dataclasses.is_dataclass(cls):
        members = dict.fromkeys(field.name for field in dataclasses.fields(cls))
    else:
        members = dict.fromkeys(getattr(cls, "__struct_fields__", ()))
    for owner in filter(_is_ours, reversed(cls.__mro__)):
        members |= vars(owner)
    if inspect.isfunction(cls.__init__):
        steps = dis.get_instructions(cls.__init__)
        members |= {step.argval: None for step in steps if step.opname == "STORE_ATTR"}
    for member, value in members.items():
        if not _is_public(name, member):
            continue
        if inspect.isfunction(value) and member not in _PROTOCOLS:
            yield from describe_call(f"{name}.{member}", value, skip=1)
        else:
            yield f"{name}.{member}"


def describe_call(name, function, skip=0):
    required, optional = [], []
    parameters = list(inspect.signature(function).parameters.values())[skip:]
    for position, one in enumerate(parameters, 1):
        if not _is_public(name, one.name):
            continue
        stars = {one.VAR_POSITIONAL: "*", one.VAR_KEYWORD: "**"}.get(one.kind, "")
        if one.default is not one.empty:
            place = "by keyword" if one.kind is one.KEYWORD_ONLY else f"as argument {position}"
            place += " only" * (one.kind is one.POSITIONAL_ONLY)
            optional.append(f"{name} takes {one.name}={_shown(one.default)} {place}")
        else:
            mark = {one.KEYWORD_ONLY: "=", one.POSITIONAL_ONLY: "/"}.get(one.kind, "")
            required.append(f"{stars}{one.name}{mark}")
    call = f"{name}({', '.join(required)})"
    if inspect.iscoroutinefunction(function):
        call += " is a coroutine"
    elif inspect.isasyncgenfunction(function):
        call += " is an asynchronous generator"
    return [call, *optional]


def _shown(default):
    if isinstance(default, Enum):
        return f"{type(default).__name__}.{default.name}"
    return "<a function>" if callable(default) else repr(default)


def commands():
    yield from describe_command("rtrs-gateway", rtrs_gateway)
    yield from describe_command("rtrs-feed", rtrs_feed)
    yield from describe_command("rtrs-dealer", rtrs_dealer)


def describe_command(path, command):
    context = click.Context(command)
    usage = [path]
    for one in command.params:
        if getattr(one, "hidden", False):
            continue
        if isinstance(one, click.Argument):
            flags = [(one.metavar or one.name.upper()).strip("[].")]
            word = flags[0] if one.required else f"[{flags[0]}]"
            usage.append(word + "..." * (one.nargs == -1))
        else:
            flags = [*one.opts, *one.secondary_opts]
            if one.required:
                usage.append(f"{flags[0]} VALUE")
            value = "" if one.is_flag else " VALUE" * one.nargs
            yield from (f"{path} takes {flag}{value}" for flag in flags)
            if one.multiple:
                yield f"{path} {flags[0]} may be repeated"
            if one.envvar:
                yield f"{path} {flags[0]} is also ${one.envvar}"
        # How click marks the lack of a default differs between its releases.
        if isinstance(one.default, str | int | float) and str(one.default) not in ("", "False"):
            yield f"{path} {flags[0]} defaults to {one.default}"
        for choice in getattr(one.type, "choices", ()):
            yield f"{path} {flags[0]} may be {getattr(choice, 'value', choice)}"
    yield " ".join(usage)
    for flag in command.context_settings.get("help_option_names", ()):
        yield f"{path} takes {flag}"
    if isinstance(command, click.Group):
        for name in command.list_commands(context):
            yield from describe_command(f"{path} {name}", command.get_command(context, name))


def settings():
    for section, table in msgspec.structs.asdict(Settings()).items():
        for field in msgspec.structs.fields(table):
            key = f"{section}.{field.name}"
            yield f"{key} = {msgspec.json.encode(getattr(table, field.name)).decode()}"
            kind = msgspec.inspect.type_info(field.type)
            if isinstance(kind, msgspec.inspect.EnumType):
                yield from (f"{key} may be {one.value}" for one in kind.cls)
            elif isinstance(kind, msgspec.inspect.LiteralType):
                yield from (f"{key} may be {one}" for one in kind.values)


def routes():
    site = SimpleNamespace(settings=Settings(), metrics=Metrics(), logins=None)
    api = SubscriptionApi(site, None, None, None)
    served = [*api.routes(), *Portal(site, None).routes()]
    for route in make_app(served, site, None).routes:
        for method in route.methods - {"HEAD"}:
            is_form = method == "POST" and route.path.startswith("/portal/")
            if not is_form and route.path not in PARTS_OF_PAGES:
                yield f"{route.path} {method}"


def outputs():
    """The columns, keys and metrics that programs read."""
    yield from (f"rtrs-feed export has column {name}" for name in export.COLUMNS)
    change = Change(1, "message", False, protocol.decode_feed_line(LINE))
    yield from (
        f"rtrs-feed changes has key {key}" for key in json.loads(export.change_line(change))
    )
    for system, report in (("RTRS", dealer.Report(INSTRUCT)), ("TRACE", dealer.TraceReport(b""))):
        [line] = json_lines([dealer.Outcome(report, dealer.Status.UNANSWERED)])
        yield from (f"rtrs-dealer gives {system}'s outcomes key {key}" for key in json.loads(line))
    for command, row in (("timeliness", Timing), ("prints", Print)):
        yield from (f"rtrs-dealer {command} has key {one.name}" for one in dataclasses.fields(row))
    yield from (f"a frame of trades has column {name}" for name in frames.TRADE_COLUMNS)
    with closing(sqlite3.connect(":memory:")) as store:
        for migration in schema.MIGRATIONS:
            store.executescript(";\n".join(migration))
        for view in ("trades", "history", "trades_numeric", "history_numeric"):
            columns = store.execute(f"SELECT * FROM {view}").description
            yield from (f"a feed store's {view} has column {name}" for name, *_ in columns)
    for name, row in (
        ("audit", trails.Message),
        ("changes", trails.Amendment),
        ("prices", prices.Range),
        ("compliance", compliance.Tally),
        ("corrections", corrections.Times),
        ("trades", listing.TradeRow),
        ("alleged", listing.AllegedRow),
        ("sent", listing.SentRow),
        ("trace", trace_export.Row),
    ):
        yield from (f"/portal/{name}.csv has column {one.rstrip('_')}" for one in row._fields)
    yield from (f"/metrics has {name}" for name in documented_metrics())


def documented_metrics():
    page = (PINNED.parents[2] / "docs/operating/monitoring.md").read_text()
    table = page.partition("| `rtrs_`... |")[2].partition("\n\n")[0]
    cells = " ".join(re.findall(r"^\| (`.*?) \|", table, re.MULTILINE))
    return [f"rtrs_{name}" for name in re.findall(r"`(\w+)[{`]", cells)]


def records():
    """A store omits defaults and ignores unknown fields, so a change here would be silent."""
    stored = [Batch, Record, Counter, Draft, Manifest, Item, Position]
    waiting = list(msgspec.inspect.multi_type_info(stored))
    seen = set()
    while waiting:
        kind = waiting.pop()
        if id(kind) in seen:
            continue
        seen.add(id(kind))
        if isinstance(kind, msgspec.inspect.EnumType):
            yield from (f"{pinned_name(kind.cls)} may be {one.value!r}" for one in kind.cls)
        elif hasattr(kind, "fields"):
            yield from describe_record(kind)
            waiting += [field.type for field in kind.fields]
        else:
            waiting += [*getattr(kind, "types", ()), *getattr(kind, "item_types", ())]
            parts = ("item_type", "key_type", "value_type")
            waiting += [getattr(kind, part) for part in parts if hasattr(kind, part)]


def pinned_name(cls):
    return FIRST_NAMES.get(cls.__name__, cls.__name__)


def describe_record(kind):
    name, in_order = pinned_name(kind.cls), getattr(kind, "array_like", True)
    required = [field.encode_name for field in kind.fields if field.required]
    shape = f"[{', '.join(required)}]" if in_order else f"{{{', '.join(sorted(required))}}}"
    yield f"{name} needs {shape}" + (f" as {kind.tag}" if getattr(kind, "tag", None) else "")
    for position, field in enumerate(kind.fields, 1):
        if not field.required:
            default = field.default_factory() if field.default is NODEFAULT else field.default
            text = msgspec.json.encode(default).decode()
            yield f"{name}.{field.encode_name} = {text}" + f" as item {position}" * in_order


KINDS = {kind.__name__: kind for kind in (python, commands, settings, routes, outputs, records)}


def pinned(kind):
    return set((PINNED / f"{kind}.txt").read_text().splitlines())


def complaint(kind, promised, present):
    """Say how the code differs from the pins, or return nothing."""
    parts = []
    if broken := sorted(promised - present):
        parts += [
            f"Removed or changed, though pinned/{kind}.txt promises it:",
            *(f"  - {line}" for line in broken),
            "Put it back. Only a line that no release has had may be deleted, by hand.",
        ]
    if new := sorted(present - promised):
        parts += [
            "Not pinned yet:",
            *(f"  + {line}" for line in new),
            f"Make it private, or promise it with `{RECORD}`.",
        ]
    return "\n".join(parts)


def record():
    faults = []
    for kind, describe in KINDS.items():
        present = set(describe())
        promised = pinned(kind) | present
        (PINNED / f"{kind}.txt").write_text("".join(f"{line}\n" for line in sorted(promised)))
        faults.append(complaint(kind, promised, present))
    return "\n".join(filter(None, faults)) or None


if __name__ == "__main__":
    sys.exit(record())

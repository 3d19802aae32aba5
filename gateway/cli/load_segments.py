"""The options of `load` that share one run among several machines."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import click
from click import BadParameter, UsageError

from feedhandler.support.options import file_option, together
from gateway.base.instants import SECOND
from gateway.cli.load_flags import flag_of, given_options
from gateway.cli.load_output import output_option
from gateway.cli.options import wrong_call
from gateway.lab.load.plan import Plan
from gateway.lab.load.result import MOST_SEGMENTS
from gateway.lab.load.segments.access import FIXED_OPTIONS, Access, read_access, shared_access
from gateway.lab.load.segments.remote_site import RemoteSite, remote_site
from gateway.lab.load.targets import AddressOverride
from gateway.site.folder import Site

_ONE_MACHINE = "runs on one machine"
_CLASHES = {
    "feed_only": _ONE_MACHINE,
    "relays": _ONE_MACHINE,
    "client": _ONE_MACHINE,
    "find_capacity": _ONE_MACHINE,
    "baseline": "judges a whole run, which load-report --compare --max-regression does",
}
_FOR_ACCOUNTS = ("write_access", "folder", "host", *FIXED_OPTIONS)


def _segment(_: click.Context, __: click.Parameter, text: str | None) -> tuple[int, int] | None:
    if text is None:
        return None
    with suppress(ValueError):
        number, of = map(int, text.split("/"))
        if 1 <= number <= of <= MOST_SEGMENTS:
            return number, of
    raise BadParameter(f"give K/N, such as 2/4, with K from 1 to N and N up to {MOST_SEGMENTS}.")


def _instant(_: click.Context, __: click.Parameter, text: str | None) -> int | None:
    if text is None:
        return None
    with suppress(ValueError, OverflowError, OSError):
        if text.replace(".", "", 1).isdecimal():
            moment = datetime.fromtimestamp(float(text), UTC)
        else:
            moment = datetime.fromisoformat(text)
        if moment.tzinfo:
            return round(moment.timestamp() * SECOND)
    raise BadParameter("give a time with its zone, such as 2026-03-02T14:30:00Z, or Unix seconds.")


segment_options = together(
    click.option(
        "--segment",
        metavar="K/N",
        callback=_segment,
        help="Run the Kth of N shares of this load. load-report merges their --json.",
    ),
    click.option(
        "--start-at",
        metavar="TIME",
        callback=_instant,
        help="When all segments start: ISO 8601 with a zone, or Unix seconds.",
    ),
    output_option(
        "--write-access",
        "write_access",
        "Only add the accounts to --site, and write what segments on other machines need.",
    ),
    file_option("--access", metavar="FILE", help="Load the site that this file was written for."),
)


@dataclass(frozen=True, slots=True)
class SegmentOptions:
    segment: tuple[int, int] | None
    start_at: int | None
    write_access: Path | None
    access: Access | None

    @classmethod
    def take(cls, options: dict[str, Any]) -> "SegmentOptions":
        given = given_options()
        segment, start_at, write_access, path = map(options.pop, cls.__dataclass_fields__)
        if write_access:
            if "folder" not in given:
                raise UsageError("--write-access adds accounts to a site: name it with --site.")
            if other := next((one for one in given if one not in _FOR_ACCOUNTS), None):
                raise UsageError(f"--write-access runs no load: drop {flag_of(other)}.")
        elif (segment is None) != (start_at is None) or (path and not segment):
            raise UsageError("A segment needs both --segment K/N and --start-at TIME.")
        if segment:
            if clash := next((one for one in _CLASHES if one in given), None):
                raise UsageError(f"{flag_of(clash)} {_CLASHES[clash]}: drop it or --segment.")
            if sum(name in given for name in ("folder", "access", "user")) != 1:
                raise UsageError(
                    "Segments share one target: give --access, or --site, or --host with --user."
                )
            if "json_file" not in given and segment[1] > 1:
                raise UsageError("load-report needs the result of every segment: give --json.")
        with wrong_call():
            return cls(segment, start_at, write_access, read_access(path) if path else None)

    @property
    def segments(self) -> int:
        return self.segment[1] if self.segment else 1

    def settle(self, options: dict[str, Any], *, foreign: bool) -> None:
        """Fill in the plan's options that the access file or the number of segments decides."""
        given = given_options()
        for name, value in self.access.options.items() if self.access else ():
            if name in given and options[name] != value:
                raise UsageError(
                    f"The access file was written for --{name} {value}: drop --{name}, or write "
                    "another."
                )
            options[name] = value
        of = self.segments
        if options["dealers"] is None and not foreign and of > 4:
            options["dealers"] = of
        if options["subscribers"] is None and of > (1 if foreign else 10):
            options["subscribers"] = of + options["slow"] + options["pollers"]

    def check(self, plan: Plan) -> None:
        of = self.segments
        for name in ("dealers", "subscribers", "reports"):
            if 0 < (count := getattr(plan, name)) < of:
                raise UsageError(
                    f"--{name} {count} cannot be shared among {of} segments: give at least {of}."
                )

    @contextmanager
    def site(
        self, folder: Path | None, plan: Plan, override: AddressOverride
    ) -> Iterator[RemoteSite]:
        source: AbstractContextManager[Access]
        if self.access:
            source = nullcontext(self.access)
        else:
            assert folder and self.start_at is not None
            source = shared_access(Site.existing(folder), plan, self.start_at)
        with source as access, remote_site(access, override) as site:
            yield site

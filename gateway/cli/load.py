"""`load`."""

from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import click
from click import IntRange

from feedhandler.cli.options import (
    failures,
    optional_connection_options,
    take_connection,
    wrong_call,
)
from feedhandler.support.options import PATH, RealRange, number_option
from feedhandler.transport.connection import check_address, client_context
from gateway.cli.load_downstream import DownstreamOptions, downstream_options
from gateway.cli.load_flags import flag_of, is_given
from gateway.cli.load_output import output_options, write_result
from gateway.cli.load_segments import SegmentOptions, segment_options
from gateway.cli.load_shapes import ShapeOptions, shape_options
from gateway.lab.load import targets, text
from gateway.lab.load.capacity import find_capacity
from gateway.lab.load.downstream import OwnRelay, with_downstream
from gateway.lab.load.page import html_report
from gateway.lab.load.plan import Plan, ReadMode
from gateway.lab.load.result import Result
from gateway.lab.load.run import run_load
from gateway.lab.load.segments.access import write_access
from gateway.lab.load.segments.segment import Segment
from gateway.lab.load.shapes import MOST_A_SECOND, MOST_SECONDS
from gateway.lab.load.temp_site import feed_only_site, own_site
from gateway.site.folder import Site
from protocol.feed.messages import MAX_SEQUENCE


def _rate(_: click.Context, __: click.Parameter, given: str) -> float | None:
    if given.lower() == "max":
        return None
    with suppress(ValueError):
        if 0 < float(given) <= MOST_A_SECOND:
            return float(given)
    raise click.BadParameter(f"give a number above 0 and up to {MOST_A_SECOND:,}, or max.")


@click.command()
@click.option(
    "--site",
    "folder",
    metavar="SITE",
    type=PATH,
    help="Load this running beta site, and add the accounts and reference data for it.",
)
@click.option(
    "--rate",
    default="200",
    metavar="N|max",
    callback=_rate,
    show_default=True,
    help="Reports a second, from all dealers together.",
)
@click.option(
    "--feed-only",
    is_flag=True,
    help="Publish lines straight to a temporary site's feed. Rates and --reports count lines.",
)
@number_option(
    "--dealers", IntRange(0, 1000), None, "Participants that report.  [default: 4; 0 with --user]"
)
@number_option(
    "--subscribers", IntRange(0, 20_000), None, "Subscribers in all.  [default: 10; 1 with --user]"
)
@number_option("--slow", IntRange(0, 20_000), 0, "How many of them read only 100 lines a second.")
@number_option("--pollers", IntRange(0, 1000), 0, "How many of them poll the web API.")
@number_option("--seconds", RealRange(0, MOST_SECONDS, min_open=True), 10, "How long to run.")
@number_option("--reports", IntRange(1, 10**9), 10_000_000, "Stop sooner, after this many reports.")
@number_option("--seed", IntRange(0, 2**32), 1, "Chooses the securities and the trades.")
@click.option(
    "--max-p99",
    "max_p99_ms",
    type=RealRange(0, 10**8, min_open=True),
    metavar="MS",
    help="Fail on a higher feed p99.",
)
@number_option(
    "--drain-seconds",
    RealRange(0, 600, min_open=True),
    10,
    "At the end, what is missing after this long with nothing new is lost.",
)
@number_option(
    "--processes",
    IntRange(1, 256),
    None,
    "For dealers, and as many for subscribers.  [default: by need]",
)
@shape_options
@downstream_options
@segment_options
@output_options
@optional_connection_options
def load(
    folder: Path | None, json_file: Path | None, html_file: Path | None, **options: Any
) -> None:
    """Measure a gateway under load, and check that every subscriber gets every line.

    With no options it starts a temporary site. With --site it loads a running beta site. With
    --host and --user it only subscribes, to any feed; with --site too, that feed is a relay
    of the site's. Exits 1 on any fault.

    \b
    Example:
      rtrs-gateway load --rate 1000 --subscribers 100 --seconds 60 --html load.html
    """
    context = click.get_current_context()
    sharing, shape = SegmentOptions.take(options), ShapeOptions.take(options)
    downstream = DownstreamOptions.take(options)
    plan_options = {one: options.pop(one) for one in Plan.__dataclass_fields__ if one in options}
    given = [one for one in options if is_given(one)]
    foreign = not (folder or sharing.access) and bool(given)
    sharing.settle(plan_options, foreign=foreign)
    if plan_options["feed_only"]:
        _settle_feed_only(plan_options, has_target=bool(folder or given))
    plan_options |= {
        "own_relay": bool(folder and options["user"]),
        "client": bool(downstream.client),
    }
    plan = shape.shaped(downstream.planned(_plan(plan_options, foreign=foreign), given))
    sharing.check(plan)
    thresholds = replace(shape.thresholds(plan, json_file, html_file), segments=sharing.segments)
    if folder and sharing.write_access:
        host = _override(options, given).host
        write_access(Site.existing(folder), plan, host, sharing.write_access)
        click.echo(f"Wrote {sharing.write_access}. It holds a password, so keep it secret.")
        return
    own_relay = None
    if plan.own_relay:
        own_relay = OwnRelay(_foreign_feed(plan, dict(options)).subscribers, options["user"])
        given = [one for one in given if one in ("ca", "certificate", "key")]

    def run(plan: Plan) -> Result:
        target: AbstractContextManager[targets.Target]
        if sharing.segment and sharing.start_at is not None:
            segment = Segment(plan, *sharing.segment, sharing.start_at)
            if foreign:
                target = segment.at_feed(_foreign_feed(plan, options))
            else:
                target = segment.at_site(sharing.site(folder, plan, _override(options, given)))
            result = run_load(segment.share, target, foreign=foreign, segment=segment)
            return segment.with_record(result)
        if foreign:
            target = nullcontext(_foreign_feed(plan, options))
        elif folder:
            target = targets.named_site(Site.existing(folder), plan, _override(options, given))
        elif plan.feed_only:
            target = feed_only_site(plan)
        else:
            target = own_site(plan)
        target = with_downstream(target, plan, downstream.command, own_relay)
        return run_load(plan, target, foreign=foreign)

    with failures():
        if shape.find_capacity:
            _, result = find_capacity(plan, run, partial(click.echo, err=True))
        else:
            result = run(plan)
    result = thresholds.applied_to(result)
    write_result(result, json_file, html_file, html_report, text.summary(result))
    context.exit(result.verdict != "passed")


def _settle_feed_only(options: dict[str, Any], *, has_target: bool) -> None:
    if has_target:
        raise click.UsageError(
            "--feed-only publishes lines that nobody reported, so it runs a temporary site of its "
            "own, which no running relay follows: drop --site and the connection options, and give "
            "--relays or --client. To measure a relay of your own, drop --feed-only."
        )
    if options["dealers"]:
        raise click.UsageError("--feed-only sends no reports: drop --dealers.")
    options["dealers"] = 0
    if not is_given("reports"):
        options["reports"] = MAX_SEQUENCE


def _plan(options: dict[str, Any], *, foreign: bool) -> Plan:
    special = options["slow"] + options["pollers"]
    if options["dealers"] is None:
        options["dealers"] = 0 if foreign else 4
    if options["subscribers"] is None:
        usual = max(special + 1, 10)
        if foreign or options["own_relay"]:  # one account has few logins
            usual = max(special, 0 if options["client"] else 1)
        options["subscribers"] = usual
    plan = Plan(**options)
    if foreign and plan.dealers:
        raise click.UsageError(
            "Reports go only to a site that is marked beta: name its folder with --site, or give "
            "--dealers 0 to subscribe only."
        )
    if special > plan.subscribers:
        raise click.UsageError("--slow and --pollers are among the --subscribers: give more.")
    if plan.feed_only and plan.rate is None and plan.subscribers == special and not plan.client:
        raise click.UsageError(
            "Flat out, the prompt subscribers set the pace: give more --subscribers, or a --rate."
        )
    if not (plan.dealers or plan.subscribers or plan.client):
        wanted = "--subscribers" if plan.feed_only else "--dealers or --subscribers"
        raise click.UsageError(f"There is nothing to run: give {wanted} above 0.")
    return plan


def _foreign_feed(plan: Plan, options: dict[str, Any]) -> targets.Target:
    if not (options["host"] and options["user"]):
        raise click.UsageError("To subscribe to a feed, give both --host and --user.")
    with wrong_call():
        for host in filter(None, (options["host"], options["web_host"])):
            check_address(host, 1)
        connection = take_connection(options)
    target = targets.foreign_feed(plan, connection)
    logins = sum(spec.read_mode is not ReadMode.POLLING for spec in target.subscribers.specs)
    if (seconds := (logins - 1) * connection.retry_seconds) >= 5:
        click.echo(
            f"Logging in takes {seconds:g} s, to keep to the specification's pace. For a feed of "
            "your own, lower --retry-seconds.",
            err=True,
        )
    return target


def _override(options: dict[str, Any], given: list[str]) -> targets.AddressOverride:
    if others := [one for one in given if one not in targets.AddressOverride.__dataclass_fields__]:
        raise click.UsageError(
            f"--site makes its own accounts and knows its limits: drop {flag_of(others[0])}, or "
            "give --user to read through a relay of your own."
        )
    override = targets.AddressOverride(**{name: options[name] for name in given})
    with wrong_call():
        for host in filter(None, (override.host, override.web_host)):
            check_address(host, 1)
        client_context(override.ca, override.certificate, override.key)
    return override

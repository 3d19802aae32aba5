"""The `rtrs-feed` command, a module for each subcommand. It may use all of `feedhandler`."""

# ruff: noqa: E402
import atexit
import gc
from collections import Counter

gc.set_threshold(50_000)  # imports and batches make many objects, and few cycles
atexit.register(gc.freeze)  # or the interpreter would search them all as it ends

import click

from feedhandler.cli.doctor import doctor
from feedhandler.cli.export import changes, export
from feedhandler.cli.fetch import fetch
from feedhandler.cli.prune import prune
from feedhandler.cli.publish import publish
from feedhandler.cli.rebuild import rebuild
from feedhandler.cli.status import accept_gap, status
from feedhandler.cli.sync import sync
from feedhandler.cli.tail import tail
from feedhandler.cli.upgrade import upgrade
from feedhandler.cli.verify import verify


class _Group(click.Group):
    """Says when a repeated flag loses a value. Scripts may rely on that to override a default."""

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        name, command, rest = super().resolve_command(ctx, args)
        if command and not ctx.resilient_parsing:
            trial = click.Context(command, ctx, resilient_parsing=True)
            _, _, given = command.make_parser(trial).parse_args(list(rest))
            for flag, times in Counter(given).items():
                takes_one = isinstance(flag, click.Option) and not (flag.multiple or flag.is_flag)
                if takes_one and times > 1:
                    click.echo(
                        f"Warning: {flag.opts[0]} takes one value, so only the last is used.",
                        err=True,
                    )
        return name, command, rest


@click.group(
    cls=_Group,
    commands=[
        tail,
        doctor,
        rebuild,
        upgrade,
        export,
        changes,
        publish,
        prune,
        fetch,
        sync,
        status,
        verify,
        accept_gap,
    ],
    context_settings={"help_option_names": ["-h", "--help"]},
)
def main() -> None:
    """Read the RTRS trade feed, from the MSRB or from a gateway.

    \b
    Example:
      rtrs-feed tail --host feed.example.com --port 7001 --user vendor
    """


for _command in (main, *main.commands.values()):
    click.version_option(package_name="rtrs-gateway", prog_name="rtrs-feed")(_command)

"""The `rtrs-gateway` command."""

from pkgutil import resolve_name

import click

from feedhandler.support.console import configure_logging
from gateway.cli.options import Group, version_option

# Each command's module and function. Only the one that is called is imported, to start quickly.
_COMMANDS = {
    "archive": "archive:archive",
    "audit": "audit:audit",
    "backup": "backups:backup",
    "certificate": "certificates:certificate",
    "clock": "serving:clock",
    "demo": "serving:demo",
    "drill": "drill:drill",
    "handover": "cluster:handover",
    "forward": "forward:forward",
    "generate": "generate:generate",
    "import": "sites:import_",
    "init": "sites:init",
    "leave": "cluster:leave",
    "load": "load:load",
    "load-report": "load_report:load_report",
    "rehearse": "rehearsal:rehearse",
    "relay": "relay:relay",
    "reload": "certificates:reload",
    "restore": "backups:restore",
    "resume": "backups:resume",
    "serve": "serving:serve",
    "stand-in": "rehearsal:stand_in",
    "status": "monitoring:status",
    "trace": "trace:trace",
    "user": "users:user",
    "verify": "backups:verify",
}


class _Commands(Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        found = _COMMANDS.get(cmd_name)
        return _with_version(resolve_name(f"gateway.cli.{found}")) if found else None


def _with_version(command: click.Command) -> click.Command:
    """Every command takes --version."""
    if not any("--version" in one.opts for one in command.params):
        version_option(command)
        for subcommand in getattr(command, "commands", {}).values():
            _with_version(subcommand)
    return command


@click.group(
    cls=_Commands,
    context_settings={"help_option_names": ["-h", "--help"]},
)
@version_option
def main() -> None:
    """An RTRS of your own: MT515 reports in on a queue, trades out on a TLS feed.

    It is not the regulator: a report that goes no further meets no reporting duty.

    \b
    Example:
      rtrs-gateway init site --sample
      rtrs-gateway serve site --clock 2026-03-02T09:30:00
    """
    configure_logging("critical")  # a command's failure is one sentence; `serve` logs in full

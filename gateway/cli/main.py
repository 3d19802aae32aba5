"""The `rtrs-gateway` command."""

from importlib import import_module

import click

from feedhandler.support.console import configure_logging
from gateway.cli.options import Group, version_option

# Each command's module and function. Only the one that is called is imported, to start quickly.
_COMMANDS = {
    "audit": "audit:audit",
    "backup": "backups:backup",
    "certificate": "certificates:certificate",
    "clock": "serving:clock",
    "demo": "serving:demo",
    "drill": "drill:drill",
    "handover": "cluster:handover",
    "generate": "generate:generate",
    "import": "sites:import_",
    "init": "sites:init",
    "leave": "cluster:leave",
    "load": "load:load",
    "relay": "relay:relay",
    "reload": "certificates:reload",
    "restore": "backups:restore",
    "resume": "backups:resume",
    "serve": "serving:serve",
    "status": "monitoring:status",
    "trace": "trace:trace",
    "user": "users:user",
    "verify": "backups:verify",
}


class _Commands(Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _COMMANDS:
            return None
        module, function = _COMMANDS[cmd_name].split(":")
        command: click.Command = getattr(import_module(f"gateway.cli.{module}"), function)
        return command


@click.group(
    cls=_Commands,
    context_settings={"help_option_names": ["-h", "--help"]},
)
@version_option
def main() -> None:
    """An RTRS of your own: MT515 reports in on a queue, trades out on a TLS feed.

    It is not the regulator: a report sent to it meets no reporting duty.

    \b
    Example:
      rtrs-gateway init site --sample
      rtrs-gateway serve site --clock 2026-03-02T09:30:00
    """
    configure_logging("critical")  # a command's failure is one sentence; `serve` logs in full

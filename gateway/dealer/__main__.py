"""`python -m gateway.dealer`. It finds the command by name, as an installed script does."""

from pkgutil import resolve_name

resolve_name("gateway.cli.dealer:main")(prog_name="rtrs-dealer")

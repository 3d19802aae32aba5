"""Which options the running `load` command was given, and how each is spelled."""

import click
from click.core import ParameterSource


def is_given(name: str) -> bool:
    return click.get_current_context().get_parameter_source(name) is not ParameterSource.DEFAULT


def given_options() -> list[str]:
    return list(filter(is_given, click.get_current_context().params))


def flag_of(name: str) -> str:
    parameters = click.get_current_context().command.params
    return next(one.opts[0] for one in parameters if one.name == name)


def require_with(name: str, needed: str) -> None:
    if is_given(name) and not is_given(needed):
        raise click.UsageError(f"{flag_of(name)} means nothing alone: give {flag_of(needed)} too.")

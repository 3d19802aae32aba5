"""An option that is not given is read from its RTRS_ variable, and then from --config."""

import os
import tomllib
from datetime import date
from difflib import get_close_matches
from pathlib import Path
from typing import Any

import click
import msgspec
from click.core import ParameterSource

from feedhandler.support.encoding import to_text
from feedhandler.support.options import EXISTING_FILE

MAX_FILE_BYTES = 64 * 1024

_TEXT = str, "text in quotes"
_FILE = str, "a file's name in quotes"
_HOSTS = str | list[str], "a name in quotes, or a list of them"
_PORT = int, "a whole number without quotes"
_SECONDS = float, "a number without quotes"
_SETTINGS: dict[str, tuple[Any, str]] = {
    **dict.fromkeys(("host", "web_host", "file_host"), _HOSTS),
    **dict.fromkeys(("port", "web_port", "metrics_port"), _PORT),
    **dict.fromkeys(("user", "nameserver", "proxy", "transport", "metrics_host"), _TEXT),
    **dict.fromkeys(("password_file", "proxy_password_file", "ca", "certificate", "key"), _FILE),
    **dict.fromkeys(("retry_seconds", "silence_seconds", "pace_seconds"), _SECONDS),
    "holiday": (list[date], "a list of dates, like [2026-03-02]"),
    "since": (date, "a date, like 2026-03-02"),
    "live_first": (bool, "true or false"),
}
_PASSWORDS = ("password", "proxy_password")


class Configurable(click.Command):
    """One file serves every command: each takes the settings that it has an option for."""

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self._settings = {key: one for one in self.params if (key := _key(one)) in _SETTINGS}
        for key, option in self._settings.items():
            option.envvar = f"RTRS_{key.upper()}"
        self.params.append(
            click.Option(
                ["--config"],
                type=EXISTING_FILE,
                envvar="RTRS_CONFIG",
                is_eager=True,
                expose_value=False,
                callback=self._load,
                help="A TOML file of settings, such as web_port = 443. A flag comes first, then "
                "its variable, such as RTRS_WEB_PORT, then the file.",
            )
        )

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        """Blame a bad value on where it came from."""
        try:
            return super().parse_args(ctx, args)
        except click.BadParameter as error:
            if option := error.param:
                match ctx.get_parameter_source(option.name or ""):
                    case ParameterSource.ENVIRONMENT:
                        error.param_hint = str(option.envvar)
                    case ParameterSource.DEFAULT_MAP:
                        error.param_hint = f"{_key(option)} in the --config file"
            raise

    def _load(self, context: click.Context, parameter: click.Parameter, path: Path | None) -> None:
        settings = _read(path) if path else {}
        for name in _PASSWORDS:
            if os.environ.get(f"RTRS_{name.upper()}"):  # a variable outranks the file
                settings.pop(f"{name}_file", None)
        options = self._settings.items()
        context.default_map = {str(one.name): settings[k] for k, one in options if k in settings}


def _key(option: click.Parameter) -> str:
    return option.opts[0].removeprefix("--").replace("-", "_")


def _read(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_FILE_BYTES + 1)
        if len(data) > MAX_FILE_BYTES:
            raise ValueError(f"it is over {MAX_FILE_BYTES:,} bytes")
        document = tomllib.loads("\n".join(to_text(data).splitlines()))
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", error)
        raise click.BadParameter(
            f'cannot read {path} ({cause}): give a TOML file of lines like user = "vendor".'
        ) from None
    settings = {}
    for written, value in document.items():
        key = written.replace("-", "_")
        if key not in _SETTINGS:
            raise click.BadParameter(f"{path} has no setting {written!r}: {_instead_of(key)}.")
        if key in settings:
            raise click.BadParameter(f"{path} sets {key} twice: remove one.")
        settings[key] = _convert(path, key, value)
    return settings


def _instead_of(key: str) -> str:
    if key in _PASSWORDS:
        return f"name a file in {key}_file, or set RTRS_{key.upper()}"
    if close := get_close_matches(key.lower(), _SETTINGS, 1):
        return f"write {close[0]} if you meant that"
    return f"the settings are {', '.join(sorted(_SETTINGS))}, under no heading"


def _convert(path: Path, key: str, value: object) -> object:
    """Give a value as its flag would have it."""
    kind, wanted = setting = _SETTINGS[key]
    try:
        value = msgspec.convert(value, kind)
    except msgspec.ValidationError:
        raise click.BadParameter(f"{key} in {path} must be {wanted}.") from None
    if setting is _FILE:
        return path.parent / os.path.expanduser(str(value))  # noqa: PTH111 (Path's may raise)
    if isinstance(value, list):
        return ",".join(value) if setting is _HOSTS else list(map(str, value))
    return str(value)

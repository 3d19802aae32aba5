"""What the commands share: the CONNECTION options, and the way from an error to an exit code."""

import os
import signal
from collections.abc import Awaitable, Callable
from dataclasses import fields
from datetime import datetime
from functools import partial, wraps
from pathlib import Path
from typing import Any, TypeVar, TypeVarTuple

import click
from click.core import ParameterSource

from feedhandler.feed import parse_cusips
from feedhandler.support.console import configure_logging, read_password
from feedhandler.support.errors import FeedHandlerError, restated
from feedhandler.support.options import (
    FILE,
    Decorator,
    RealRange,
    date_option,
    file_option,
    number_option,
)
from feedhandler.transport.addresses import parse_addresses, without_ports
from feedhandler.transport.connection import (
    Resolver,
    client_context,
    resolve_with_system,
)
from feedhandler.transport.connection_settings import ConnectionSettings
from feedhandler.transport.proxy import Proxy
from feedhandler.transport.web_client import WebError
from protocol.business_days import BusinessCalendar
from protocol.feed import LoginRequest, encode

T = TypeVar("T")
Arguments = TypeVarTuple("Arguments")

store_argument = click.argument("path", metavar="STORE", type=FILE)

# Around the building of a client: what it refuses is a wrong call.
wrong_call = partial(restated, click.UsageError, ValueError, FeedHandlerError)
# An expected failure is its one sentence, and exits 1.
failures = partial(restated, click.ClickException, FeedHandlerError, WebError)


class _Seconds(RealRange):
    wanted = "a number of seconds"


def _port(name: str, default: int, meaning: str) -> Decorator:
    return number_option(name, click.IntRange(1, 65535), default, meaning, "PORT")


def _seconds(name: str, default: int, meaning: str, *, zero: bool = False) -> Decorator:
    return number_option(name, _Seconds(0, 86_400, min_open=not zero), default, meaning)


def days_option(name: str, parameter: str, meaning: str) -> Decorator:
    return date_option(name, parameter, multiple=True, help=f"{meaning} May be repeated.")


def _parse_nameserver(
    context: click.Context, parameter: click.Parameter, text: str | None
) -> Resolver:
    if text is None:
        return resolve_with_system
    from feedhandler.transport.resolver import Nameserver  # slow to import

    with restated(click.BadParameter, ValueError):
        return Nameserver(text)


_CONNECTION = (
    click.option(
        "--host",
        required=True,
        metavar="NAME",
        help="The feed's name, as on its certificate, or a cluster's sites as east,west:7002.",
    ),
    _port("--port", 7001, "The feed's port."),
    click.option("--user", required=True, metavar="NAME", help="The subscriber's user name."),
    file_option("--password-file", help="A file whose first line is the password."),
    click.option("--web-host", metavar="NAME", help="The web API's name.  [default: --host]"),
    click.option(
        "--file-host", metavar="NAME", help="The file service's name.  [default: --web-host]"
    ),
    _port("--web-port", 7443, "The port of the web API and the file service."),
    file_option("--ca", help="Trust this PEM file, rather than the system's roots."),
    file_option("--certificate", help="A client certificate, if the source asks."),
    file_option("--key", help="Its private key, if that is in another file."),
    click.option(
        "--nameserver",
        "resolver",
        metavar="IP:PORT",
        callback=_parse_nameserver,
        help="Ask this DNS server, rather than the system's resolver.",
    ),
    _seconds("--retry-seconds", 30, "The least time between logins."),
    _seconds("--silence-seconds", 120, "Give a connection up after this long without a message."),
    _seconds("--pace-seconds", 5, "The least time between web requests.", zero=True),
    days_option("--holiday", "holidays", "An extra day on which the source is closed."),
)


def _refuse_password(context: click.Context, parameter: click.Parameter, url: str | None) -> Any:
    typed = context.get_parameter_source("proxy") is ParameterSource.COMMANDLINE
    if url and typed and ":" in url.split("://", 1)[-1].rpartition("@")[0]:
        raise click.BadParameter(
            "other users can read a password in an argument: give http://USER@HOST:PORT, and set "
            "RTRS_PROXY_PASSWORD or use --proxy-password-file."
        )
    return url


_PROXY = (
    click.option(
        "--proxy",
        metavar="URL|env",
        callback=_refuse_password,
        help="http://[USER@]HOST:PORT or socks5://[USER@]HOST:PORT, or env for HTTPS_PROXY.",
    ),
    file_option(
        "--proxy-password-file", help="The proxy's password.  [default: RTRS_PROXY_PASSWORD]"
    ),
)


def _take_proxy(url: str | None, password_file: Path | None) -> Proxy | None:
    if url is None:
        return None
    if password_file:
        return Proxy.parse(url, read_password(password_file))
    return Proxy.parse(url, os.environ.get("RTRS_PROXY_PASSWORD", ""))


def connection_options(command: Callable[..., None]) -> Callable[..., None]:
    """Add the CONNECTION options, and pass them as `connection`, a `ConnectionSettings`.

    The command runs inside `failures()`.
    """

    @wraps(command)
    def with_connection(**options: Any) -> None:
        with wrong_call():
            connection = take_connection(options)
        with failures():
            command(connection=connection, **options)

    for option in reversed(_CONNECTION + _PROXY):
        option(with_connection)
    return with_connection


def optional_connection_options(command: Callable[..., None]) -> Callable[..., None]:
    """Add the CONNECTION options but the proxy's, none required, for `take_connection`."""
    for option in reversed(_CONNECTION):
        option(command)
    for parameter in command.__click_params__[-len(_CONNECTION) :]:  # type: ignore[attr-defined]
        parameter.required = False
    return command


def take_connection(options: dict[str, Any]) -> ConnectionSettings:
    """Remove the CONNECTION options from `options`. Most are settings of the same name."""
    # The calendar comes from --holiday, and a command may have an argument of that name too.
    names = [setting.name for setting in fields(ConnectionSettings) if setting.name != "calendar"]
    given = {name: options.pop(name) for name in names if name in options}
    given["web_host"] = given["web_host"] or without_ports(given["host"], given["port"])
    given["file_host"] = given["file_host"] or given["web_host"]
    for name in ("host", "web_host", "file_host"):
        parse_addresses(given[name], given["port" if name == "host" else "web_port"])
    given["proxy"] = _take_proxy(given.get("proxy"), options.pop("proxy_password_file", None))
    if any(files := (given["ca"], given["certificate"], given["key"])):
        client_context(*files)  # to refuse them before anyone types a password
    password_file = options.pop("password_file")
    password = read_password(password_file)
    encode(LoginRequest(given["user"], password))  # likewise for its refusal
    return ConnectionSettings(
        **given,
        password=partial(read_password, password_file) if password_file else password,
        calendar=BusinessCalendar(closed=map(datetime.date, options.pop("holidays"))),
    )


def run(work: Callable[[*Arguments], Awaitable[T]], *arguments: *Arguments) -> T:
    """Run `work` on trio, with logs on standard error. SIGTERM acts as Ctrl-C does.

    A failure comes out as itself, however many task groups it passed through.
    """
    import trio  # slow to import, and the commands that only read a store do without

    configure_logging()
    # Only trio's SIGINT handler holds an interrupt back while trio's own code runs, and trio
    # installs it only over the default one. A shell's background job starts with SIGINT ignored.
    on_sigint = signal.signal(signal.SIGINT, signal.default_int_handler)
    on_sigterm = signal.getsignal(signal.SIGTERM)

    async def with_signals() -> T:
        interrupt = signal.getsignal(signal.SIGINT)
        assert callable(interrupt)
        signal.signal(signal.SIGTERM, lambda _, frame: interrupt(signal.SIGINT, frame))
        if on_sigint is signal.SIG_IGN:
            signal.signal(signal.SIGINT, signal.SIG_IGN)
        return await work(*arguments)

    try:
        return trio.run(with_signals)
    except BaseExceptionGroup as group:
        error: BaseException = group.subgroup(KeyboardInterrupt) or group
        while isinstance(error, BaseExceptionGroup):
            error = error.exceptions[0]
        raise error from None
    finally:
        signal.signal(signal.SIGINT, on_sigint)
        signal.signal(signal.SIGTERM, on_sigterm)


def cusip_option(meaning: str) -> Decorator:
    return click.option(
        "--cusip", "cusips", multiple=True, metavar="CUSIP", callback=_parse_cusips, help=meaning
    )


def _parse_cusips(
    context: click.Context, parameter: click.Parameter, texts: tuple[str, ...]
) -> frozenset[str]:
    with restated(click.BadParameter, ValueError):
        return parse_cusips(texts) if texts else frozenset()

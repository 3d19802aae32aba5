"""The temporary site of a run that names none, and the servers that a run starts."""

import json
import subprocess
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from datetime import date, datetime
from pathlib import Path
from typing import Any

from gateway.base.errors import GatewayError
from gateway.base.worker_process import WorkerProcess
from gateway.lab.load.messages import PublisherConfig
from gateway.lab.load.plan import Plan
from gateway.lab.load.targets import AddressOverride, Target, named_site
from gateway.site.folder import Site
from protocol.business_days import EASTERN, BusinessCalendar

_START_SECONDS = 120
_SETTINGS = (
    *("feed.port=0", "queue.port=0", "web.port=0", "site.beta=true"),
    *("feed.login_interval_seconds=0", "feed.connections_per_user=100000"),
    "web.request_interval_seconds=0",
)


def temporary_folder(stack: ExitStack) -> Path:
    return Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="rtrs-load-")))


def _business_day() -> date:
    return BusinessCalendar().on_or_after(datetime.now(EASTERN).date())


def start_server(stack: ExitStack, name: str, site: Site, *command: str, **popen: Any) -> None:
    """Run `serve` or `relay` on a temporary site, and return once it listens."""
    log = site.folder.with_suffix(".log")
    worker = WorkerProcess(
        "gateway.cli.main:main",
        *command,
        site.folder,
        *(f"--set={one}" for one in _SETTINGS),
        stdout=subprocess.DEVNULL,
        stderr=stack.enter_context(log.open("wb")),
        start_new_session=True,  # Ctrl-C is ours to handle: the last replies must still come
        **popen,
    )
    stack.callback(worker.close)
    give_up_at = time.monotonic() + _START_SECONDS
    while json.dumps("serving") not in log.read_text():
        if worker.process.poll() is not None or time.monotonic() > give_up_at:
            raise GatewayError(f"{name} did not start ({last_words(site)}).")
        time.sleep(0.02)


def last_words(site: Site) -> str:
    """The end of the log of a server that `start_server` started."""
    said = site.folder.with_suffix(".log").read_text()
    return said.strip().rpartition("\n")[2].rstrip(".") or "it said nothing"


@contextmanager
def own_site(plan: Plan) -> Iterator[Target]:
    """A real `serve` process, with nothing changed but its ports and its limits on one user."""
    with ExitStack() as stack:
        site, day = Site.create(temporary_folder(stack) / "site"), _business_day()
        start_server(stack, "The temporary gateway", site, "serve", "--clock", f"{day}T10:00:00")
        yield stack.enter_context(named_site(site, plan, AddressOverride(), own=True))


@contextmanager
def feed_only_site(plan: Plan) -> Iterator[Target]:
    with ExitStack() as stack:
        site, day = Site.create(temporary_folder(stack) / "site"), _business_day()
        worker = WorkerProcess(
            "gateway.lab.load.publisher:work", stdout=subprocess.DEVNULL, start_new_session=True
        )
        pipe = stack.enter_context(closing(worker)).pipe
        try:
            pipe.send(PublisherConfig(plan, site.folder, _SETTINGS, day))
            sample = pipe.recv() if pipe.poll(_START_SECONDS) else "it said nothing"
        except (EOFError, ConnectionError):
            sample = "its process ended"
        if isinstance(sample, str):
            raise GatewayError(f"The temporary gateway did not start ({sample}).")
        target = stack.enter_context(named_site(site, plan, AddressOverride(), own=True))
        subscribers = replace(target.subscribers, synthetic=(plan, sample))
        yield replace(target, subscribers=subscribers, publisher=pipe)

"""The temporary site of a --feed-only run."""

import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from subprocess import DEVNULL

from gateway.base.errors import GatewayError
from gateway.base.worker_process import WorkerProcess
from gateway.lab.load.plan import Plan
from gateway.lab.load.publisher import PublisherConfig
from gateway.lab.load.targets import OWN_SETTINGS, AddressOverride, Target, named_site
from gateway.site.folder import Site
from protocol.business_days import EASTERN, BusinessCalendar

_START_SECONDS = 120


@contextmanager
def feed_only_site(plan: Plan) -> Iterator[Target]:
    day = BusinessCalendar().on_or_after(datetime.now(EASTERN).date())
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="rtrs-load-")))
        site = Site.create(folder / "site")
        worker = WorkerProcess(
            "gateway.lab.load.publisher:work", stdout=DEVNULL, start_new_session=True
        )
        pipe = stack.enter_context(closing(worker)).pipe
        try:
            pipe.send(PublisherConfig(plan, site.folder, OWN_SETTINGS, day))
            sample = pipe.recv() if pipe.poll(_START_SECONDS) else "it said nothing"
        except (EOFError, ConnectionError):
            sample = "its process ended"
        if isinstance(sample, str):
            raise GatewayError(f"The temporary gateway did not start ({sample}).")
        target = stack.enter_context(named_site(site, plan, AddressOverride(), own=True))
        subscribers = replace(target.subscribers, synthetic=(plan, sample))
        yield replace(target, subscribers=subscribers, publisher=pipe)

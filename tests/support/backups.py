"""Sites with a history, made without a process."""

from collections import deque

import msgspec

from gateway.core.inputs import Resume
from gateway.core.policy import Policy
from gateway.core.records import File
from gateway.engine.sequencer import Submission
from gateway.files.builder import build
from tests.support.rig import Rig
from tests.support.tampering import editing


class SiteRig(Rig):
    """A rig on a site's own store, which starts as `serve` would at the host's time `host_time`."""

    def __init__(self, site, start, *, simulated=True, policy=None, host_time=None):
        self.site, self.path = site, site.store_file
        self.policy, self.simulated = policy or Policy(), simulated
        self.seconds, self._seen = 0.0, 0
        self.batches, self.lines, self.queued = [], [], []
        self._open()
        if host_time:
            self.sequencer.run(deque([Submission(Resume(host_time, simulated), 0)]), None)
        self._start(start)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()

    def build_files(self):
        self.site.files.mkdir(exist_ok=True)
        for (body,) in self.rows("SELECT body FROM files"):
            build(self.connection, msgspec.json.decode(body, type=File), self.site.files)


def alter(site, script):
    with editing(site.store_file) as store:
        store.executescript(script)

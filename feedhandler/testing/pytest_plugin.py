"""The `rtrs_feed` fixture.

pytest imports this at every start, in every project that has us installed. So it imports nothing
of ours until the fixture is used, and the wheel has it outside the package, as `_rtrs_pytest`.
"""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import pytest

if TYPE_CHECKING:
    from feedhandler.testing.fake_feed import FakeFeed


@pytest.fixture
def rtrs_feed() -> Iterator["FakeFeed"]:
    """A running `feedhandler.testing.FakeFeed` of this test's own, with its first day open."""
    from feedhandler.testing.fake_feed import FakeFeed

    with FakeFeed() as feed:
        yield feed

"""A feed on loopback, for testing a consumer of your own. pytest has it as `rtrs_feed`.

The names in `__all__` are the public interface. Everything else may change.
"""

from feedhandler.testing.fake_feed import FakeFeed
from feedhandler.testing.trades import make_trade

__all__ = ["FakeFeed", "make_trade"]

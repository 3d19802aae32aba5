"""Keeps a store equal to its source.

`recorder` commits the stream with its checkpoint. `audit` makes each day behind the checkpoint
equal to its replay file, which is also how `--live-first` fills them in. `books` is what both
keep in the store, so that neither has any state that a kill could lose.
"""

from feedhandler.sync.books import Books
from feedhandler.sync.figures import Figures
from feedhandler.sync.job import Sync

__all__ = ["Books", "Figures", "Sync"]

"""Brings a store level with its batch log, or says what has been lost."""

from pathlib import Path

import msgspec

from feedhandler.support.wal import beside
from gateway.base.errors import GatewayError
from gateway.core.state import Counter
from gateway.store.batch_log import LOG, BatchLog, Tail
from gateway.store.writer import BatchOutOfOrder, Store


class BatchesLost(GatewayError):
    """The store is sound, but lacks batches that were acknowledged."""

    def __init__(self, message: str, count: int = 0) -> None:
        super().__init__(message)
        self.count = count


def check_write_ahead_log(path: Path, last: int, tail: Tail) -> None:
    """SQLite drops every commit from a damaged block on. Our log has them, unless it is too late.

    Once it has copied some of those into the store's file, that file is partly newer than `last`.
    """
    if last < tail.head.checkpointed:
        raise GatewayError(
            f"{beside(path, '-wal')} or {path} is damaged, or one of them was replaced: they hold "
            f"{last} batches of {tail.last}. Restore the site from a backup."
        )


def apply_tail(store: Store, path: Path, tail: Tail) -> None:
    """`store` is the one at `path`, or a copy that is no older than `tail`."""
    if store.committed < tail.head.committed:
        wal = str(beside(path, "-wal"))
        _warn("a damaged file is being mended from the batch log", wal)
    try:
        store.recover(tail.after(store.committed))
    except (BatchOutOfOrder, msgspec.DecodeError) as error:
        raise GatewayError(
            f"{beside(path, LOG)} does not belong to {path} ({error}): serve the site with the "
            "release and the store that it last had, or restore it from a backup."
        ) from None
    check_batch_log(path, store.committed, tail)


def check_batch_log(path: Path, last: int, tail: Tail) -> None:
    """Raise unless the log has every batch that follows `last`."""
    if (last := last + sum(1 for _ in tail.after(last))) < tail.last:
        raise BatchesLost(
            f"{beside(path, LOG)} is damaged, and lacks batch {last + 1} of {tail.last}, so "
            "acknowledged reports may be missing: run `rtrs-gateway resume` to go on without "
            "them, under new numbers. A site in a cluster gets them back when it is served.",
            tail.last - last,
        )


def recover(store: Store, batches: BatchLog, path: Path, tail: Tail, cut_at: int | None) -> None:
    """With `cut_at`, the host's time, a store that has lost batches becomes like a restored one."""
    try:
        apply_tail(store, path, tail)
    except BatchesLost:
        if store.counter(Counter.STREAM_POSITION):
            _warn("a damaged file is being mended from the cluster", str(path))
        elif not cut_at:
            raise
        elif not store.counter(Counter.FORWARDING):  # whose reports are in its spools
            # The lost batches may be all that showed that it has served.
            store.mark({Counter.CUT_AT: cut_at, Counter.CHOSEN_DAY: 0, Counter.CUT_FROM_SERVED: 1})
        store.write_back()
        batches.clear()
    else:
        store.write_back()


def _warn(event: str, file: str) -> None:
    import structlog  # a third of the start-up of a worker, which only reads

    structlog.get_logger().warning(event, file=file)

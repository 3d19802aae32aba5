"""The steps of `archive` that change a site: a file is recorded, and then its rows go."""

from gateway.core.context import DecisionContext
from gateway.core.effects import ArchivedRemoved, ArchiveMoved, ArchiveRecorded
from gateway.core.inputs import MoveArchive, RecordArchive, Refused, RemoveArchived
from gateway.core.state import Counter


def record(context: DecisionContext, given: RecordArchive) -> None:
    if given.file.first_entry != context.counter(Counter.ARCHIVED_ENTRY) + 1:
        raise Refused("Another `archive` has moved the site on: run this again when it has ended.")
    context.set(Counter.ARCHIVED_ENTRY, given.file.last_entry)
    context.set(Counter.ARCHIVED_REPLY, given.file.last_reply)
    context.emit(ArchiveRecorded(given.file, given.blocks))


def move(context: DecisionContext, given: MoveArchive) -> None:
    context.emit(ArchiveMoved(given.path, given.sha256))


def remove(context: DecisionContext, given: RemoveArchived) -> None:
    for ids, last in (
        (given.journal_ids, Counter.ARCHIVED_ENTRY),
        (given.reply_ids, Counter.ARCHIVED_REPLY),
    ):
        if max(ids, default=0) > context.counter(last):
            raise Refused("The site has no record of that archive file: run `archive` again.")
    context.emit(ArchivedRemoved(given.journal_ids, given.reply_ids))

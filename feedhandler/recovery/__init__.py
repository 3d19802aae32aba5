"""Turns what a source says into one ordered stream, with no I/O and no clock.

`socket_reader` or `poller` follows the source's current day, in the order that `reorder_buffer`
keeps. `merge` moves that onto the `stream`, `backfill` and `replay` supply what is missing before
it, and `machine` decides what to do next. `pacing` times the logins, and `comparison` checks a
finished day against its replay file. It may use only `support` and `protocol`.
"""

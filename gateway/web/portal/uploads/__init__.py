"""Blotter upload, whichever system the trades are for: preview, choose, send, and the answers.

`flow.Blotter` has the pages. A system gives it two functions, which run in a worker: one makes
a `Preview` of what `files.read` finds, and the other reads the answer to a row that was sent.
"""

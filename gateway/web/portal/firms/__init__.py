"""The pages of TRACE firms, and a regulator's view of their trades.

`pages`, `forms` and `blotter` answer requests. `preparing` and `previewing` run in a worker, and
try each report on the real core through `rehearsal`. A form or a blotter sends
through `dealers.sending`, while it holds the firm's lock.
"""

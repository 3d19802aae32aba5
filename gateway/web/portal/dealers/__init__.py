"""The pages of dealers, participants and service bureaus.

`pages`, `forms` and `blotter` answer requests. What they need of the store is worked out in a
worker process, by `reading`, `preparing` and `previewing`. Only `sending` changes anything. They
build and check reports with `reporting`, and never use `dealer`.
"""

"""The `rtrs-gateway` and `rtrs-dealer` commands: options in, text and an exit status out.

It may use every other package, and none uses it.
"""

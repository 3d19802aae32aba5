"""Keeps a store equal to its source.

`recorder` commits the stream with its checkpoint. `audit` makes each day behind the checkpoint
equal to its replay file, which is also how `--live-first` fills them in. `day_status` is what both
keep in the store, so that neither has any state that a kill could lose.
It may use every package of `feedhandler` but `cli`.
"""

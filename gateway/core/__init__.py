"""Decides. Inputs and state in, effects out: no I/O, no clock and no randomness.

`decide` is the entry point, and `routing` hands an MT515 to `rtrs` or `rttm`. Of the gateway it may
use only base.
"""

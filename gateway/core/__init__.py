"""Decides. Inputs and state in, effects out: no I/O, no clock and no randomness."""

"""The ways in to the sequencer."""

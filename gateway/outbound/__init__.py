"""The ways out of the store."""

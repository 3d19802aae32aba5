"""A rehearsal of the way to NSCC: a broker, a stand-in for NSCC, and a gateway behind it."""

"""The site's SQLite store. The sequencer writes it, and anything may read it."""

"""A seeded simulation of a gateway, its dealers and its subscribers, on a disk that fails.

`host` runs the real engine, store and ports, with no sockets, threads or wall time. `disk` sees
each write, SQLite's too through `sqlite_files`, and knows what a power cut may lose. `clients` know
only what they sent and were sent. `world` plays a `story` from a seed, and judges how it ends.
"""

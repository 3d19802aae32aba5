"""A site's SQLite database: it applies the core's effects, and answers the core and other readers.

Of the gateway it may use core and base.
"""

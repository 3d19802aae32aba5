"""What the feed handler and the gateway both need, and neither should write twice.

Errors, logging, passwords, encodings, locks, durable files, SQLite, back-off and display. It may
use only `protocol`.
"""

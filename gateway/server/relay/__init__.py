"""Serves a feed again: from a recorded file, or from an upstream subscription.

Both are run modes. It may use `server.modes`, the layers below `server`, and the feed handler.
"""

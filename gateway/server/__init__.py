"""Puts a running gateway together, in one of its run modes: alone, in a cluster or as a relay.

Only `service` sees every part. It may use `web`, `ops` and the layers below them.
"""

"""Builds the replay and comprehensive files from the store, and keeps their folder.

It may use `site` and the layers below that.
"""

"""TRACE's part of `reporting`: corporate blotters, CTCI files, outcomes and the image file.

It may use the modules of `reporting` that both systems share, and whatever they may.
"""

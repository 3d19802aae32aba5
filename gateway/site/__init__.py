"""A site: the folder that holds one gateway's settings, certificates and store.

It may use `store`, `reference`, `core` and `base`.
"""

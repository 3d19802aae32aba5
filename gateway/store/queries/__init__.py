"""Read-only searches and reports over the store, for the portal and the commands.

It may use the rest of store, core and base.
"""

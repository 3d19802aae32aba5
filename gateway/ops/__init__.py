"""An operator's work on a site: backup, restore, resume, verify and status.

It may use the services (`queue`, `feed`, `files`, `mail`) and all below them, but not `web` or
`server`.
"""

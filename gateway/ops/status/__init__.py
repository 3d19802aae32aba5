"""What an operator sees of a site: one status report, as metrics, a page or `status`.

It reads from `feed`, `queue`, `mail` and the layers below them.
"""

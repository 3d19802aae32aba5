"""The web port: health checks, metrics, the subscription API and the portal.

It may use `ops` and the layers below that, but not `dealer`.
"""

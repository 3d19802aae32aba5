"""The feed port: sends the feed log to subscribers, live and as snapshots.

It may use `net` and the layers below that.
"""

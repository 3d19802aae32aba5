"""The gateway: reports in on a queue, trades out on a feed. Private to `rtrs-gateway`."""

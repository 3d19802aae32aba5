"""The gateway: reports in on a queue, trades out on a feed. Only `gateway.dealer` is public."""

"""One load from several machines, with no coordinator.

Each segment has its share of the dealers, the reports and the subscribers. Its subscribers check
every line, and time those that its own dealers caused, so those latencies rest on one clock. What
no segment can know alone is judged when their results are merged.
"""

"""Tools for testing against a site: the market generator, the demo, the load test and drills.

It may use every package of `gateway` except `cli`. Only `cli` may use it, so nothing here can run
inside a real site.
"""

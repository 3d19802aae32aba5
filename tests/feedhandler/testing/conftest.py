from feedhandler.testing.pytest_plugin import rtrs_feed  # noqa: F401  (a checkout may not be installed)

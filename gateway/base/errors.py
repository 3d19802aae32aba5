"""The error that a person can do something about."""


class GatewayError(Exception):
    """An expected failure. Its text is one sentence that names the cause and the cure."""

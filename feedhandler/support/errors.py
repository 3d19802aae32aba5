"""Failures that need a person. Whatever time can cure is retried, and shows as a state change."""


class FeedHandlerError(Exception):
    """The feed has stopped, and trying again unchanged would not help."""


class LoginError(FeedHandlerError):
    """For the account's owner: the user name or the password is wrong, or has expired."""


class CertificateError(FeedHandlerError):
    """For whoever set the client up: it does not trust the host, or the host does not trust it."""

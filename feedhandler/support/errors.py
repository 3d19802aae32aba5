"""Failures that need a person. Whatever time can cure is retried, and shows as a state change."""

from collections.abc import Iterator
from contextlib import contextmanager


class FeedHandlerError(Exception):
    """The feed has stopped, and trying again unchanged would not help."""


class LoginError(FeedHandlerError):
    """For the account's owner: the user name or the password is wrong, or has expired."""


class CertificateError(FeedHandlerError):
    """For whoever set the client up: it does not trust the host, or the host does not trust it."""


@contextmanager
def restated(kind: type[Exception], *faults: type[Exception]) -> Iterator[None]:
    """Raise one of `faults` as `kind`, with the same sentence."""
    try:
        yield
    except faults as error:
        raise kind(str(error)) from None

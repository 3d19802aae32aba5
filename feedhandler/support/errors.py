"""Failures that need a person. Whatever time can cure is retried, and shows as a state change."""

from feedhandler.recovery import Gap


class FeedHandlerError(Exception):
    """The feed has stopped, and trying again unchanged would not help."""


class LoginError(FeedHandlerError):
    """For the account's owner: the user name or the password is wrong, or has expired."""


class CertificateError(FeedHandlerError):
    """For whoever set the client up: it does not trust the host, or the host does not trust it."""


class GapError(FeedHandlerError):
    """For the data's owner: messages are missing. Everything before them has been delivered."""

    def __init__(self, gap: Gap) -> None:
        super().__init__(gap)
        self.gap = gap

    def __str__(self) -> str:
        return (
            f"There is a gap that cannot be filled: {self.gap}; "
            "take it from an archive, or accept gaps to go on without it."
        )

"""How a web request fails, sorted by who must act. Each is one sentence, with its cure.

None quotes the server, which could be quoting the request and its password.
"""

from feedhandler.support.errors import CertificateError, FeedHandlerError, LoginError


class WebError(Exception):
    """A request failed. `status` is the server's, or None if it gave none."""

    def __init__(self, sentence: str, status: int | None = None) -> None:
        super().__init__(sentence)
        self.status = status


class WebUnavailable(WebError):
    """For nobody yet: time may cure it, so the request may be made again.

    That is 404, 429, 430, 500, 550 and any status not named below; and, with no status, a failure
    of DNS, TCP or TLS, silence, and a body that is cut short or cannot be read.
    """


class WebRefused(WebError, LoginError):
    """For the account's owner: the password is refused (401), or the subscription is (403).

    With no status, it is a proxy that refuses.
    """


class WebUntrusted(WebError, CertificateError):
    """For whoever set the client up: a service fails verification, or refuses our certificate."""


class WebGone(WebError, FeedHandlerError):
    """For the data's owner: the file is outside the look-back window (402), and will stay so."""


_TRY_LATER = "try again later"

# "System Response Codes" and "File Retrieval API Response Codes".
_REFUSALS: dict[int, tuple[type[WebError], str, str]] = {
    400: (WebUnavailable, "could not read the request for {what}", "check the host and the port"),
    401: (
        WebRefused,
        "refused the login of {user}",
        "check the user name and the password, which may have expired",
    ),
    402: (
        WebGone,
        "no longer keeps {what}, which is outside its look-back window",
        "take it from an archive, or from the MSRB's historical data",
    ),
    403: (
        WebRefused,
        "does not let {user} read {what}",
        "ask its operator to add that data to the subscription",
    ),
    404: (
        WebUnavailable,
        "does not offer {what}",
        "check the host and the port, and ask for a file only after its day has ended",
    ),
    429: (
        WebUnavailable,
        "says that {user} asks too often",
        "slow the pace, and stop any other program that uses this account",
    ),
    430: (
        WebUnavailable,
        "is not the active data centre",
        "connect by the name that DNS moves on a failover, or " + _TRY_LATER,
    ),
    496: (  # a gateway's, and not the specification's
        WebUntrusted,
        "requires a client certificate",
        "get one from its operator, and give it as --certificate",
    ),
    500: (WebUnavailable, "had a system error", _TRY_LATER + ", and tell its operator if it lasts"),
    550: (
        WebUnavailable,
        "does not have {what}",
        "check that the date is a business day, and that the file is due by now",
    ),
}
_UNLISTED = (
    WebUnavailable,
    "gave an answer that the specification does not list",
    "check the host and the port, or " + _TRY_LATER,
)


def refusal(status: int, host: str, user: str, what: str) -> WebError:
    kind, cause, cure = _REFUSALS.get(status, _UNLISTED)
    return kind(f"{host} {cause.format(user=user, what=what)} ({status}): {cure}.", status)

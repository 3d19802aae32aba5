"""The one table of who may open which page."""

from collections.abc import Iterator
from dataclasses import dataclass
from enum import Flag, auto

from gateway.core.reference import Account, Role

HOME = "/portal/"
LOGIN = "/portal/login"
LOGOUT = "/portal/logout"
PASSWORD = "/portal/password"
COMPREHENSIVE_FILE = "/portal/files/{kind}/{day}"
REPLAY_FILE = "/portal/files/RTRSReplay/{day}"
YEARLY_SET = "/portal/files/historical/{year}"

PUBLIC: frozenset[Role] = frozenset()  # no login is needed
EVERYONE = frozenset(Role)
REPORTERS = frozenset({Role.DEALER, Role.PARTICIPANT, Role.BUREAU})
PARTICIPANTS = frozenset({Role.PARTICIPANT})
SUBSCRIBERS = frozenset({Role.SUBSCRIBER})
REGULATORS = frozenset({Role.REGULATOR})
FIRMS = frozenset({Role.FIRM})
OPERATORS = frozenset({Role.OPERATOR})

GET = ("GET",)
POST = ("POST",)
FORM = ("GET", "POST")


class Needs(Flag):
    """What a page needs of the site, and of a subscriber's entitlements."""

    NOTHING = 0
    ACTIVE = auto()  # not a standby, nor a stale relay
    REPORTS = auto()  # not a relay, which has only the feed
    REAL_TIME = auto()
    COMPREHENSIVE = auto()
    HISTORICAL = auto()


@dataclass(frozen=True, slots=True)
class Page:
    path: str
    handler: str  # "module:callable", within this package
    roles: frozenset[Role]
    methods: tuple[str, ...] = GET
    needs: Needs = Needs.NOTHING
    label: str | None = None  # in the navigation. A role's first such page is its home
    upload: bool = False  # it takes a file, of up to limits.form_bytes

    @property
    def keeps_typing(self) -> bool:
        """Whether its form outlasts a login: see `unsent`. No password or file is kept."""
        return self.methods == FORM and Needs.REPORTS in self.needs and not self.upload

    def admits(self, account: Account) -> bool:
        if Needs.REAL_TIME in self.needs and not account.real_time:
            return False
        if Needs.COMPREHENSIVE in self.needs and not account.comprehensive:
            return False
        if Needs.HISTORICAL in self.needs and not account.historical:
            return False
        return account.role in self.roles


def _report(path: str, name: str, roles: frozenset[Role], label: str | None) -> Iterator[Page]:
    """A report and its CSV are open to the same roles."""
    yield Page(path, f"regulators:{name}", roles, needs=Needs.REPORTS, label=label)
    yield Page(f"{path}.csv", f"regulators:{name.upper()}.csv", roles, needs=Needs.REPORTS)


_LIVE = Needs.ACTIVE | Needs.REAL_TIME
_FILES = Needs.ACTIVE | Needs.REPORTS | Needs.COMPREHENSIVE
_YEARS = Needs.ACTIVE | Needs.REPORTS | Needs.HISTORICAL
_TO_REPORT = Needs.ACTIVE | Needs.REPORTS
_OF_TRACE = FIRMS | REGULATORS

PAGES = (
    Page("/", "account:to_home", PUBLIC),
    Page("/portal/static/{name}", "account:static_file", PUBLIC),
    Page(LOGIN, "account:log_in", PUBLIC, FORM),
    Page(LOGOUT, "account:log_out", EVERYONE, POST),
    Page(PASSWORD, "account:change_password", EVERYONE, FORM),
    Page(HOME, "account:home", EVERYONE),
    # Dealers, participants and service bureaus
    Page("/portal/trades", "dealers.pages:trades", REPORTERS, GET, Needs.REPORTS, "Trades"),
    Page("/portal/trades.csv", "dealers.pages:trades_csv", REPORTERS, GET, Needs.REPORTS),
    Page("/portal/trades/{side}", "dealers.pages:trade", REPORTERS, GET, Needs.REPORTS),
    Page("/portal/trades/{side}/correct", "dealers.forms:correct", REPORTERS, FORM, _TO_REPORT),
    Page("/portal/trades/{side}/cancel", "dealers.forms:cancel", REPORTERS, FORM, _TO_REPORT),
    Page("/portal/trades/{side}/terms", "dealers.forms:terms", PARTICIPANTS, FORM, _TO_REPORT),
    Page("/portal/new", "dealers.forms:customer", REPORTERS, FORM, _TO_REPORT, "Report"),
    Page("/portal/new/idro", "dealers.forms:idro", REPORTERS, FORM, _TO_REPORT),
    Page("/portal/new/inter-dealer", "dealers.forms:inter_dealer", PARTICIPANTS, FORM, _TO_REPORT),
    Page("/portal/new/blotter", "dealers.blotter:upload", REPORTERS, FORM, _TO_REPORT, upload=True),
    Page("/portal/new/blotter/send", "dealers.blotter:send", REPORTERS, POST, _TO_REPORT),
    Page("/portal/alleged", "dealers.pages:alleged", PARTICIPANTS, GET, Needs.REPORTS, "Alleged"),
    Page("/portal/alleged.csv", "dealers.pages:alleged_csv", PARTICIPANTS, GET, Needs.REPORTS),
    Page("/portal/alleged/{side}/dk", "dealers.forms:dk", PARTICIPANTS, FORM, _TO_REPORT),
    Page("/portal/sent", "dealers.pages:sent", REPORTERS, GET, Needs.REPORTS, "Sent"),
    Page("/portal/sent.csv", "dealers.pages:sent_csv", REPORTERS, GET, Needs.REPORTS),
    # Subscribers
    Page("/portal/tape", "subscribers:tape", SUBSCRIBERS, needs=_LIVE, label="Tape"),
    Page("/portal/tape/rows", "subscribers:tape_rows", SUBSCRIBERS, needs=_LIVE),
    Page("/portal/security", "subscribers:security", SUBSCRIBERS, needs=_LIVE, label="CUSIP"),
    Page(
        "/portal/security.csv", "subscribers:security_csv", SUBSCRIBERS, GET, _LIVE | Needs.REPORTS
    ),
    Page("/portal/files", "files:files", SUBSCRIBERS, needs=Needs.ACTIVE, label="Files"),
    Page(REPLAY_FILE, "files:replay_file", SUBSCRIBERS, needs=_LIVE),
    Page(YEARLY_SET, "files:yearly_set", SUBSCRIBERS, needs=_YEARS),
    Page(COMPREHENSIVE_FILE, "files:comprehensive_file", SUBSCRIBERS, needs=_FILES),
    # Regulators, and each dealer's own compliance
    *_report("/portal/audit", "trail", REGULATORS, "Audit trail"),
    *_report("/portal/changes", "amendments", REGULATORS, "Changes"),
    *_report("/portal/prices", "ranges", REGULATORS, "Highs and lows"),
    *_report("/portal/compliance", "compliance", REGULATORS | REPORTERS, "Compliance"),
    *_report("/portal/corrections", "times", REGULATORS | REPORTERS, None),
    Page("/portal/history", "regulators:years", REGULATORS, GET, Needs.REPORTS, "Historical data"),
    Page("/portal/history/{year}", "regulators:historical_file", REGULATORS, GET, Needs.REPORTS),
    # TRACE firms, and regulators
    Page("/portal/trace", "firms.pages:trades", _OF_TRACE, GET, Needs.REPORTS, "TRACE trades"),
    Page("/portal/trace.csv", "firms.pages:trades_csv", _OF_TRACE, GET, Needs.REPORTS),
    Page("/portal/trace/new", "firms.forms:enter", FIRMS, FORM, _TO_REPORT, "Report"),
    Page("/portal/trace/new/blotter", "firms.blotter:upload", FIRMS, FORM, _TO_REPORT, upload=True),
    Page("/portal/trace/new/blotter/send", "firms.blotter:send", FIRMS, POST, _TO_REPORT),
    Page("/portal/trace/{number}", "firms.pages:trade", _OF_TRACE, GET, Needs.REPORTS),
    Page("/portal/trace/{number}/correct", "firms.forms:correct", FIRMS, FORM, _TO_REPORT),
    Page("/portal/trace/{number}/cancel", "firms.forms:cancel", FIRMS, FORM, _TO_REPORT),
    Page("/portal/trace/{number}/reverse", "firms.forms:reverse", FIRMS, FORM, _TO_REPORT),
    # Operators
    Page("/portal/site", "operators:site", OPERATORS, label="Site"),
)

"""The store's tables, as the migrations that build them.

A store's `user_version` is the number of migrations that it has had. To change the schema, append
one. Never edit one that has been released.

A record is kept whole, as JSON, in `body`. The other columns are only what it is found by. Keys
ascend wherever they can, so that a commit touches few pages however large the store grows.
An old side's body may be compressed, so SQL must not look inside it: see packed_sides.py.
"""

from feedhandler.support.damage import COMMITS_TABLE

APPLICATION_ID = int.from_bytes(b"RTRS")

_FIRST = """
CREATE TABLE counters (name TEXT PRIMARY KEY, value INTEGER NOT NULL) WITHOUT ROWID;

CREATE TABLE accounts (name TEXT PRIMARY KEY, body TEXT NOT NULL) WITHOUT ROWID;

-- Securities, dealers and firms. The row that counts is the key's newest whose import is complete.
CREATE TABLE reference (
    kind TEXT NOT NULL,
    key TEXT NOT NULL,
    import_id INTEGER NOT NULL,
    body TEXT NOT NULL,
    PRIMARY KEY (kind, key, import_id)
) WITHOUT ROWID;

CREATE TABLE journal (
    id INTEGER PRIMARY KEY,
    received_at INTEGER NOT NULL,
    account TEXT NOT NULL,
    outcome TEXT NOT NULL,
    side_id INTEGER,
    form TEXT,  -- only of a report from the portal
    payload BLOB NOT NULL
);
CREATE INDEX journal_pended ON journal (id) WHERE outcome = 'pended';
CREATE INDEX journal_by_side ON journal (side_id) WHERE side_id IS NOT NULL;
CREATE INDEX journal_from_portal ON journal (account, id) WHERE form IS NOT NULL;
CREATE INDEX journal_by_form ON journal (account, json_extract(form, '$.reference'))
    WHERE form IS NOT NULL;

CREATE TABLE remembered (
    account TEXT NOT NULL,
    fingerprint BLOB NOT NULL,
    journal_id INTEGER NOT NULL,
    expires_at INTEGER NOT NULL,
    PRIMARY KEY (account, fingerprint)
) WITHOUT ROWID;

-- Every reply ever written. `position` is where it was last queued.
CREATE TABLE replies (
    id INTEGER PRIMARY KEY,
    account TEXT NOT NULL,
    journal_id INTEGER,
    position INTEGER NOT NULL,
    payload BLOB NOT NULL
);
CREATE INDEX replies_by_report ON replies (journal_id) WHERE journal_id IS NOT NULL;

CREATE TABLE waiting (
    account TEXT NOT NULL,
    position INTEGER NOT NULL,
    reply_id INTEGER NOT NULL,
    PRIMARY KEY (account, position)
) WITHOUT ROWID;

CREATE TABLE sides (
    id INTEGER PRIMARY KEY,
    trade_id INTEGER,
    xref_scope TEXT NOT NULL,
    xref TEXT,
    cusip TEXT,
    trade_date TEXT,
    status TEXT NOT NULL,
    cancelled INTEGER NOT NULL,
    facets INTEGER NOT NULL,
    traded_on INTEGER,
    dealer TEXT,
    account TEXT NOT NULL,
    sender TEXT,
    condition TEXT,
    against TEXT,
    body TEXT NOT NULL
);
CREATE INDEX sides_by_xref ON sides (xref_scope, xref);

-- An index that we keep ourselves, since SQLite's would cost each report a page at random. Today's
-- new sides are filed together at Close, and any other at once. Entries are never removed, so check
-- one against its side.
CREATE TABLE sides_by_cusip (
    cusip TEXT NOT NULL,
    trade_date TEXT NOT NULL,
    side_id INTEGER NOT NULL,
    PRIMARY KEY (cusip, trade_date, side_id)
) WITHOUT ROWID;

-- What the portal finds sides by, and counts of them by the day that they came. Both are filled at
-- Close: see filing.py.
CREATE TABLE filed_sides (
    term TEXT NOT NULL,
    facets INTEGER NOT NULL,
    id INTEGER NOT NULL,
    traded_on INTEGER,
    dealer TEXT,
    account TEXT NOT NULL,
    sender TEXT,
    PRIMARY KEY (term, facets, id)
) WITHOUT ROWID;

CREATE TABLE dealer_days (
    day INTEGER NOT NULL,
    dealer TEXT NOT NULL,
    reports INTEGER NOT NULL,
    late INTEGER NOT NULL,
    questionable INTEGER NOT NULL,
    unsatisfactory INTEGER NOT NULL,
    corrected INTEGER NOT NULL,
    cancelled INTEGER NOT NULL,
    PRIMARY KEY (day, dealer)
) WITHOUT ROWID;

-- Each Modify and Cancel that was applied, with its side's dealer and CUSIP after it.
CREATE TABLE amendments (
    journal_id INTEGER PRIMARY KEY,
    side_id INTEGER NOT NULL,
    cancels INTEGER NOT NULL,
    dealer TEXT,
    cusip TEXT
);
CREATE INDEX amendments_by_side ON amendments (side_id, cancels);
CREATE INDEX amendments_by_dealer ON amendments (dealer);
CREATE INDEX amendments_by_cusip ON amendments (cusip);

-- What an inter-dealer side is found by. `cents` is its final money, or 0.
CREATE TABLE comparisons (
    side_id INTEGER PRIMARY KEY,
    tid INTEGER NOT NULL,
    key TEXT,
    cents INTEGER NOT NULL,
    due_on TEXT,
    awaits_simulation INTEGER NOT NULL
);
CREATE INDEX comparisons_by_tid ON comparisons (tid);
CREATE INDEX comparisons_by_key ON comparisons (key, cents) WHERE key IS NOT NULL;
CREATE INDEX comparisons_due ON comparisons (due_on) WHERE due_on IS NOT NULL;
CREATE INDEX comparisons_to_simulate ON comparisons (side_id) WHERE awaits_simulation;

CREATE TABLE members (
    account TEXT PRIMARY KEY,
    notice INTEGER NOT NULL,
    has_reported INTEGER NOT NULL
) WITHOUT ROWID;

-- E-mail feedback that is still to be sent, and each dealer's mail that is under way.
CREATE TABLE notices (id INTEGER PRIMARY KEY, dealer TEXT NOT NULL, body TEXT NOT NULL);
CREATE INDEX notices_by_dealer ON notices (dealer);
CREATE TABLE letters (dealer TEXT PRIMARY KEY, body TEXT NOT NULL) WITHOUT ROWID;

CREATE TABLE trades (control_number INTEGER PRIMARY KEY, body TEXT NOT NULL);

CREATE TABLE published (
    control_number INTEGER PRIMARY KEY,
    trade_date TEXT NOT NULL,
    visible INTEGER NOT NULL,
    unmask_on TEXT,
    unmasked INTEGER NOT NULL,
    awaits_cusip TEXT,
    line BLOB NOT NULL
);
CREATE INDEX published_masked ON published (unmask_on) WHERE unmask_on IS NOT NULL;
CREATE INDEX published_lacking ON published (control_number, awaits_cusip)
    WHERE awaits_cusip IS NOT NULL;

-- `day` is the day of its report. `sale_price`, in millionths, is null unless the trade stands and
-- counts for that day's last sale, high and low.
CREATE TABLE trace_trades (
    control_number INTEGER PRIMARY KEY,
    day TEXT NOT NULL,
    cusip TEXT NOT NULL,
    rpid TEXT NOT NULL,
    cpid TEXT NOT NULL,
    executed TEXT NOT NULL,
    sale_price INTEGER,
    at_market INTEGER NOT NULL,
    body TEXT NOT NULL
);
CREATE INDEX trace_sales ON trace_trades (day, cusip, executed) WHERE sale_price IS NOT NULL;

-- When each station last used each trailer number.
CREATE TABLE trace_sequences (
    station TEXT NOT NULL,
    sequence INTEGER NOT NULL,
    day TEXT NOT NULL,
    position INTEGER NOT NULL,
    PRIMARY KEY (station, sequence)
) WITHOUT ROWID;

-- Every symbol that a security has had, so check an entry against its security.
CREATE TABLE trace_symbols (
    symbol TEXT NOT NULL,
    cusip TEXT NOT NULL,
    PRIMARY KEY (symbol, cusip)
) WITHOUT ROWID;

CREATE TABLE days (
    business_date TEXT PRIMARY KEY,
    open_position INTEGER NOT NULL,
    close_position INTEGER
) WITHOUT ROWID;

CREATE TABLE feed_log (position INTEGER PRIMARY KEY, line BLOB NOT NULL);

CREATE TABLE files (
    day TEXT NOT NULL,
    kind TEXT NOT NULL,
    body TEXT NOT NULL,
    PRIMARY KEY (day, kind)
) WITHOUT ROWID;
"""

_QUEUE_SESSIONS = """
-- MQTT's persistent sessions. One takes a new `id` each time that it is used.
CREATE TABLE queue_sessions (
    id INTEGER PRIMARY KEY,
    account TEXT NOT NULL,
    client_id TEXT NOT NULL,
    subscriptions TEXT NOT NULL,
    UNIQUE (account, client_id)
);

-- Their QoS 2 publishes that wait for a PUBREL.
CREATE TABLE unreleased_packets (
    account TEXT NOT NULL,
    client_id TEXT NOT NULL,
    packet_id INTEGER NOT NULL,
    digest BLOB NOT NULL,
    PRIMARY KEY (account, client_id, packet_id)
) WITHOUT ROWID;
"""

_PORTAL_TRAIL = """
-- Each reply that named an error, and how long its correction took: see corrections.py.
CREATE TABLE report_errors (
    side_id INTEGER NOT NULL,
    reply_id INTEGER NOT NULL,
    codes TEXT NOT NULL,
    found_at INTEGER NOT NULL,
    seconds INTEGER,
    PRIMARY KEY (side_id, reply_id)
) WITHOUT ROWID;

-- A reversal is among the few sides that compliance does not count, which have this facet.
CREATE INDEX sides_by_reversed ON sides (json_extract(body, '$.comparison.reverses'))
    WHERE facets & 8;

-- `amendments` also lists reversals and DKs. `cancels` is a `search_index.Amending`.
INSERT OR IGNORE INTO amendments SELECT min(journal.id), sides.id, 2, dealer, cusip
    FROM sides CROSS JOIN journal ON side_id = sides.id
    WHERE facets & 8 AND json_extract(body, '$.terms.street.reversal') AND outcome = 'applied'
    GROUP BY sides.id;
INSERT OR IGNORE INTO amendments
    SELECT journal.id, sides.id, 3, json_extract(body, '$.terms.street.contra_dealer'), cusip
    FROM journal CROSS JOIN sides ON sides.id = side_id
    WHERE outcome = 'applied' AND instr(payload, CAST(':22F::PROC/GSCC/TDDK' AS BLOB));
CREATE INDEX amendments_by_kind ON amendments (cancels);
"""

_TRACE_SEARCH = """
-- The few trades that were not reported on their own day, and so are not among its control numbers.
CREATE INDEX trace_as_of ON trace_trades (rpid, executed) WHERE executed < day;

-- What the portal finds a TRACE trade by: see queries/trace_keys.py. A block is 8,192 control
-- numbers, and comes first so that a commit touches few pages however large the store is.
CREATE TABLE trace_keys (
    block INTEGER NOT NULL,
    key TEXT NOT NULL,
    control_number INTEGER NOT NULL,
    PRIMARY KEY (block, key, control_number)
) WITHOUT ROWID;

CREATE VIEW keys_of_trace_trades AS
    SELECT control_number >> 13 AS block, value AS key, control_number
    FROM trace_trades, json_each(json_array(
        cusip,
        rpid,
        'contra ' || cpid,
        upper(json_extract(body, '$.text.reference')),
        json_extract(body, '$.text.rpgu'),
        json_extract(body, '$.text.cpgu'),
        json_extract(body, '$.status'),
        CASE json_extract(body, '$.append_modifier')
            WHEN 'SLD' THEN 'late' WHEN '.A' THEN 'after hours' END,
        CASE json_extract(body, '$.text.as_of') WHEN 'Y' THEN 'as-of' END,
        CASE WHEN json_extract(body, '$.replaces') THEN 'correction' END,
        CASE json_extract(body, '$.text.reversal') WHEN 'R' THEN 'reversal' END,
        CASE json_extract(body, '$.text.override') WHEN 'O' THEN 'override' END,
        CASE json_extract(body, '$.text.special_price') WHEN 'Y' THEN 'special price' END
    ))
    WHERE value != '';

INSERT OR IGNORE INTO trace_keys SELECT * FROM keys_of_trace_trades;
CREATE TRIGGER trace_trade_stored AFTER INSERT ON trace_trades BEGIN
    INSERT OR IGNORE INTO trace_keys
        SELECT * FROM keys_of_trace_trades WHERE control_number = new.control_number;
END;
"""

_ARCHIVE = """
-- The files that `archive` has written, and the blocks of entries in them: see records.py.
CREATE TABLE archive_files (
    first_entry INTEGER PRIMARY KEY,
    last_entry INTEGER NOT NULL,
    last_reply INTEGER NOT NULL,
    path TEXT NOT NULL,
    size INTEGER NOT NULL,
    sha256 TEXT NOT NULL
);
CREATE TABLE archive_blocks (
    first_entry INTEGER PRIMARY KEY,
    last_entry INTEGER NOT NULL,
    first_at INTEGER NOT NULL,
    last_at INTEGER NOT NULL,
    start INTEGER NOT NULL,
    size INTEGER NOT NULL,
    digest BLOB NOT NULL
);

-- What `journal_by_side` had of the entries that have left.
CREATE TABLE archived_entries (
    side_id INTEGER NOT NULL,
    journal_id INTEGER NOT NULL,
    PRIMARY KEY (side_id, journal_id)
) WITHOUT ROWID;
"""

MIGRATIONS: tuple[str, ...] = (
    _FIRST,
    _QUEUE_SESSIONS + COMMITS_TABLE + _PORTAL_TRAIL + _TRACE_SEARCH + _ARCHIVE,
)

# `verify`, `restore` and the other commands that only read take a store from this format on, as it
# is. Only a serving gateway needs the tables that came later.
OLDEST_READABLE = 1

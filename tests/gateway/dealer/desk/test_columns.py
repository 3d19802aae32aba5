"""`amend --set` takes every column of a blotter, so it must apply each or refuse it."""

from contextlib import suppress

import pytest

from gateway.base.errors import GatewayError
from gateway.dealer.desk import rtrs_changes
from gateway.reference.cells import CellError
from protocol.iso15022 import decode_mt515
from tests.gateway.dealer.samples import STREET, report

CELLS = ("Y", "7", "0123", "ZZZZ", "Buy", "Agent", "Principal", "Cancel", "IDRO", "037833100")
CELLS += ("2026-03-04", "09:01:02")


def is_ignored(message, values):
    try:
        rtrs_changes._require_known_terms(message, values)
        return rtrs_changes._changed(message, values) == message
    except GatewayError:
        return False


@pytest.mark.parametrize("changes", [{}, STREET], ids=["customer", "inter-dealer"])
def test_amend_ignores_no_column(changes):
    message = decode_mt515(report(**changes).wire("password"))
    heeded = set()
    for column in rtrs_changes.COLUMNS:
        for cell in CELLS:
            with suppress(CellError):
                if not is_ignored(message, {column.name: column.parse(cell)}):
                    heeded.add(column.name)
    assert {column.name for column in rtrs_changes.COLUMNS} - heeded == set()

"""Looking a batch's keys up together saves searches, and changes no answer."""

from gateway.core.rtrs import nscc_checks
from tests.support.rig import codes, mt515


def answers(rig, payloads):
    before = len(rig.queued)
    rig.run(*map(rig.report, payloads))
    return [codes(reply) for reply in rig.replies(before)]


def test_a_batch_of_new_reports_is_searched_for_in_two_statements(rig):
    rig.send(xref="Z")  # so that none of the others is the highest yet
    statements = []
    rig.connection.set_trace_callback(statements.append)
    assert answers(rig, [mt515(xref=f"X{n * 7 % 32}") for n in range(32)]) == [[]] * 32
    searches = [one for one in statements if one.startswith("SELECT")]
    assert [sum(key in one for one in searches) for key in ("fingerprint", "xref")] == [1, 1]


def test_resends_and_taken_xrefs_are_found_in_the_store_and_in_the_batch(rig):
    old, new = mt515(xref="M"), mt515(xref="B")
    rig.put(old)
    batch = [old, mt515(xref="M"), new, new, mt515(xref="B"), b"no message", mt515(xref="A")]
    assert answers(rig, batch) == [["X01G"], [], ["X01G"], ["F999"], []]
    assert len(rig.tape()) == 3


def test_a_report_that_breaks_the_decoder_fails_alone(rig, monkeypatch):
    decode = nscc_checks.decode_mt515

    def decode_or_fail(payload, max_depth):
        assert b"MAST//BAD" not in payload
        return decode(payload, max_depth=max_depth)

    monkeypatch.setattr(nscc_checks, "decode_mt515", decode_or_fail)
    batch = [mt515(xref=xref) for xref in ("A", "BAD", "C", "D")]
    assert answers(rig, batch) == [[], ["F002"], [], []]

"""Spools the messages of another sender, which are not ours to judge, mend or refuse."""

import secrets
from datetime import date

from gateway.dealer.spool import Spool
from gateway.reporting.reports import Report, reference_for
from gateway.reporting.trace.advice import Withheld
from gateway.reporting.trace_reports import AnyReport, TraceReport
from protocol.iso15022 import split_password
from protocol.iso15022.envelope import MESSAGE_TYPE


def take_message(
    spool: Spool, payload: bytes, to_trace: bool, redelivered: bool, today: date
) -> bool:
    """Return whether it is new. A resend has its replies given again, or goes again if it may.

    As at a gateway, the same CTCI bytes on a later day are new, unless MQTT marks them as a repeat.
    """
    report: AnyReport
    if not to_trace:
        report = Report(payload)
    elif MESSAGE_TYPE.search(payload) and TraceReport(payload).fault:  # an MT515 gone astray
        report = TraceReport(split_password(payload)[1])
    else:
        report = TraceReport(payload)
    reference = report.reference or reference_for(report.payload)
    namesakes = spool.namesakes(reference)
    for one in namesakes:
        is_new_day = to_trace and one.state.is_finished and one.day != today and not redelivered
        if (
            one.report.payload != report.payload
            or is_new_day
            or one.withheld is Withheld.ANOTHER_DAY
        ):
            continue
        if report.fault and one.state.is_finished and not one.replies:
            break  # its reply could not be matched, so only upstream can give it again
        if one.can_retry():
            spool.reopen(one)
        else:
            spool.show_again(one)
        return False
    key = f"{reference}\n{secrets.token_hex(8)}" if namesakes else reference
    spool.add(report, today, forwarded_as=key)
    return True

"""The core's entry point: one input in, its effects out."""

from collections.abc import Callable
from functools import partial
from typing import Any, get_args

from gateway.core import (
    archiving,
    commands,
    files,
    inputs,
    intake,
    relay,
    resuming,
    schedule,
    sessions,
)
from gateway.core.context import DecisionContext
from gateway.core.effects import Effect
from gateway.core.policy import Policy
from gateway.core.rtrs import dissemination, feedback
from gateway.core.rttm import contra, day
from gateway.core.rttm.trades import repriced
from gateway.core.state import State
from gateway.core.trace import replies as trace

_HANDLERS: dict[type, Callable[[DecisionContext, Any], None]] = {
    inputs.Report: intake.receive,
    inputs.ConsumeReplies: DecisionContext.emit,
    inputs.KeepSession: sessions.keep,
    inputs.EndSession: DecisionContext.emit,
    inputs.ReleasePacket: DecisionContext.emit,
    inputs.PrepareEmail: feedback.prepare,
    inputs.FinishEmail: feedback.finish,
    inputs.DecidePended: intake.decide_pended,
    inputs.Unmask: dissemination.unmask,
    inputs.Republish: partial(dissemination.republish, repriced=repriced),
    inputs.AdvanceSide: day.advance,
    inputs.SendNotices: day.send_notices,
    inputs.SimulateContra: contra.respond,
    inputs.ProduceFile: files.produce,
    inputs.PruneDay: files.prune,
    inputs.OpenDay: schedule.open_day,
    inputs.CloseDay: schedule.close_day,
    inputs.StartClock: commands.start_clock,
    inputs.Resume: resuming.resume,
    inputs.MarkTime: lambda *_: None,  # every decision records its time
    inputs.AddAccount: commands.add_account,
    **dict.fromkeys(get_args(inputs.AccountChange), commands.change_account),
    inputs.BeginImport: commands.begin_import,
    inputs.StageReference: commands.stage_reference,
    inputs.CompleteImport: commands.complete_import,
    inputs.Retransmit: trace.retransmit,
    inputs.RecordArchive: archiving.record,
    inputs.MoveArchive: archiving.move,
    inputs.RemoveArchived: archiving.remove,
    inputs.StartRelay: relay.start,
    inputs.RelayLines: relay.take,
    inputs.RetakeDay: relay.retake_day,
}
assert set(_HANDLERS) == set(get_args(inputs.Input)), "every input needs a handler"


def decide(state: State, policy: Policy, at: int, given: inputs.Input) -> list[Effect]:
    """Return the effects of an input received at `at`. Raises `Refused` for a bad command."""
    if isinstance(given, inputs.StartClock) and state.clock_is_simulated() is not None:
        at = 0  # the time that passed while the site was down is for its ticks to play
    context = DecisionContext(state, policy, at)
    _HANDLERS[type(given)](context, given)
    if policy.outbox_notices and isinstance(given, inputs.RttmTick):
        feedback.after_step(context)
    return context.finish()


def decide_failure(
    state: State, policy: Policy, at: int, given: inputs.Report | inputs.DecidePended
) -> list[Effect]:
    """Return the effects that stand in for those of a report whose decision raised."""
    context = DecisionContext(state, policy, at)
    intake.fail(context, given)
    return context.finish()

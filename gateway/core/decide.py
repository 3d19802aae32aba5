"""The core's entry point: one input in, its effects out."""

from typing import assert_never

from gateway.core import commands, files, inputs, intake, relay, resuming, schedule, sessions
from gateway.core.context import DecisionContext
from gateway.core.effects import Effect, RepliesConsumed
from gateway.core.policy import Policy
from gateway.core.rtrs import dissemination, feedback
from gateway.core.rttm import contra, day
from gateway.core.rttm.trades import repriced
from gateway.core.state import State
from gateway.core.trace import replies as trace


def decide(state: State, policy: Policy, at: int, given: inputs.Input) -> list[Effect]:
    """Return the effects of an input received at `at`. Raises `Refused` for a bad command."""
    if isinstance(given, inputs.StartClock) and state.clock_is_simulated() is not None:
        at = 0  # the time that passed while the site was down is for its ticks to play
    context = DecisionContext(state, policy, at)
    match given:
        case inputs.Report():
            intake.receive(context, given)
        case inputs.ConsumeReplies():
            context.emit(RepliesConsumed(given.account, given.positions))
        case inputs.KeepSession() | inputs.EndSession() | inputs.ReleasePacket():
            sessions.change(context, given)
        case inputs.PrepareEmail():
            feedback.prepare(context, given.letter)
        case inputs.FinishEmail():
            feedback.finish(context, given.dealer, given.message_id)
        case inputs.DecidePended():
            intake.decide_pended(context, given.entry)
        case inputs.Unmask():
            dissemination.revise(context, given.control_number)
        case inputs.Republish():
            dissemination.republish(context, given, repriced)
        case inputs.AdvanceSide():
            day.advance(context, given.side_id)
        case inputs.SendNotices():
            day.send_notices(context, given.event)
        case inputs.SimulateContra():
            contra.respond(context, given.side_id)
        case inputs.ProduceFile():
            files.produce(context, given)
        case inputs.PruneDay():
            files.prune(context)
        case inputs.OpenDay():
            schedule.open_day(context, given.business_date)
        case inputs.CloseDay():
            schedule.close_day(context)
        case inputs.StartClock():
            commands.start_clock(context, given.simulated)
        case inputs.Resume():
            resuming.resume(context, given)
        case inputs.MarkTime():
            pass  # every decision records its time
        case inputs.AddAccount():
            commands.add_account(context, given.account)
        case inputs.SetPassword() | inputs.SetDisabled() | inputs.SetEntitlement():
            commands.change_account(context, given)
        case inputs.BeginImport():
            commands.begin_import(context, given.token)
        case inputs.StageReference():
            commands.stage_reference(context, given)
        case inputs.CompleteImport():
            commands.complete_import(context, given.token)
        case inputs.Retransmit():
            trace.retransmit(context, given)
        case inputs.StartRelay():
            relay.start(context, given.resume_on)
        case inputs.RelayLines():
            relay.take(context, given)
        case inputs.RetakeDay():
            relay.retake_day(context, given.business_date, given.opening)
        case _:
            assert_never(given)
    if policy.outbox_notices and isinstance(given, inputs.RttmTick):
        feedback.after_step(context)
    return context.finish()


def decide_failure(
    state: State, policy: Policy, at: int, given: inputs.Report | inputs.DecidePended
) -> list[Effect]:
    """Return the effects that stand in for those of a report whose decision raised."""
    context = DecisionContext(state, policy, at)
    intake.fail(context, given if isinstance(given, inputs.Report) else given.entry)
    return context.finish()

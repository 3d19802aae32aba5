"""The core's front door: one input in, its effects out."""

from typing import assert_never

from gateway.core import commands, files, inputs, intake, relay, resuming, schedule, sessions
from gateway.core.context import Turn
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
    turn = Turn(state, policy, at)
    match given:
        case inputs.Report():
            intake.receive(turn, given)
        case inputs.ConsumeReplies():
            turn.emit(RepliesConsumed(given.account, given.positions))
        case inputs.KeepSession() | inputs.EndSession() | inputs.ReleasePacket():
            sessions.change(turn, given)
        case inputs.SealLetter():
            feedback.seal(turn, given.letter)
        case inputs.FinishLetter():
            feedback.finish(turn, given.dealer, given.message_id)
        case inputs.DecidePended():
            intake.decide_pended(turn, given.entry)
        case inputs.Unmask():
            dissemination.revise(turn, given.control_number)
        case inputs.Republish():
            dissemination.republish(turn, given, repriced)
        case inputs.AdvanceSide():
            day.advance(turn, given.side_id)
        case inputs.SendNotices():
            day.send_notices(turn, given.event)
        case inputs.SimulateContra():
            contra.respond(turn, given.side_id)
        case inputs.ProduceFile():
            files.produce(turn, given)
        case inputs.PruneDay():
            files.prune(turn)
        case inputs.OpenDay():
            schedule.open_day(turn, given.business_date)
        case inputs.CloseDay():
            schedule.close_day(turn)
        case inputs.StartClock():
            commands.start_clock(turn, given.simulated)
        case inputs.Resume():
            resuming.resume(turn, given)
        case inputs.MarkTime():
            pass  # every turn records its time
        case inputs.AddAccount():
            commands.add_account(turn, given.account)
        case inputs.SetPassword() | inputs.SetDisabled() | inputs.SetEntitlement():
            commands.change_account(turn, given)
        case inputs.BeginImport():
            commands.begin_import(turn, given.token)
        case inputs.StageReference():
            commands.stage_reference(turn, given)
        case inputs.CompleteImport():
            commands.complete_import(turn, given.token)
        case inputs.Retransmit():
            trace.retransmit(turn, given)
        case inputs.StartRelay():
            relay.start(turn, given.resume_on)
        case inputs.RelayLines():
            relay.take(turn, given)
        case inputs.RetakeDay():
            relay.retake_day(turn, given.business_date, given.opening)
        case _:
            assert_never(given)
    if policy.outbox_notices and isinstance(given, inputs.RttmTick):
        feedback.after_step(turn)
    return turn.finish()


def decide_failure(
    state: State, policy: Policy, at: int, given: inputs.Report | inputs.DecidePended
) -> list[Effect]:
    """Return the effects that stand in for those of a report whose decision raised."""
    turn = Turn(state, policy, at)
    intake.fail(turn, given if isinstance(given, inputs.Report) else given.entry)
    return turn.finish()

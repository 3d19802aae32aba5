"""A feed that misbehaves on purpose, and a scorecard of how a client coped.

`scenarios` set faults in a `FaultState`, which the ports obey. All that happens goes in a `Record`,
and `judging` turns that into verdicts with no clock or I/O of its own. The ports are the drill's
own, and not the gateway's, so that a real site has no fault that could be switched on.

It may use what `gateway.lab` may.
"""

"""The queue endpoint: MQTT 3.1.1 for two topics an account. It is not a general broker.

An MQ put is durable once it is acknowledged, and no MQTT broker that we tried keeps that promise
through a crash. So the gateway speaks MQTT itself, and acknowledges after its own commit.
"""

from gateway.core.reference import Account
from gateway.net.listener import PreLoginSlot
from gateway.queue.session import QueueSession, SessionContext


class QueueEndpoint:
    def __init__(self, shared: SessionContext) -> None:
        self.connections = shared.connections
        self._shared = shared
        shared.port.site_status.watch(self._site_status_changed)

    def _site_status_changed(self) -> None:
        if not self._shared.port.site_status.active:
            self.finish()

    def connect(self, slot: PreLoginSlot) -> QueueSession:
        return QueueSession(slot, self._shared)

    def committed(self) -> None:
        """A reply queue that was full may now have room."""
        for session in list(self._shared.awaiting_consumer):
            session.proceed()

    def account_changed(self, account: Account) -> None:
        """A session checks headers against the password that it logged in with, so it must end."""
        for session in list(self._shared.sessions[account.name]):
            session.finish()

    def finish(self) -> None:
        for session in list(self.connections):
            session.finish()

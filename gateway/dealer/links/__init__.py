"""The ways from a spool to whoever decides: MQTT to a gateway, or AMQP 1.0 to a queue manager."""

from contextlib import AbstractAsyncContextManager

from gateway.dealer.links import mqtt
from gateway.dealer.links.amqp_login import AmqpLogin, Broker
from gateway.dealer.links.base import (
    SITE_SECONDS,
    TICK_SECONDS,
    WINDOW,
    Event,
    Link,
    NotTaken,
    PasswordRefused,
    Rejoined,
    Reply,
    Stored,
    Unanswered,
    WrongAccount,
    log,
)
from gateway.dealer.links.mqtt import Login

__all__ = [
    "SITE_SECONDS",
    "TICK_SECONDS",
    "WINDOW",
    "AmqpLogin",
    "AnyLogin",
    "Broker",
    "Event",
    "Link",
    "Login",
    "NotTaken",
    "PasswordRefused",
    "Rejoined",
    "Reply",
    "Stored",
    "Unanswered",
    "WrongAccount",
    "connect",
    "connect_broker",
    "log",
    "reaches_gateway",
]

AnyLogin = Login | AmqpLogin


def reaches_gateway(login: AnyLogin) -> bool:
    """Tell whether the other end knows a resend, and tells its time. NSCC does neither."""
    return isinstance(login, Login)


def connect(login: AnyLogin, to_trace: bool | None = None) -> AbstractAsyncContextManager[Link]:
    """Raises `LinkLost` if another try may succeed, and `GatewayError` if a person must act."""
    if isinstance(login, Login):
        return mqtt.connect(login, to_trace)
    return connect_broker(login.broker)


def connect_broker(
    broker: Broker, *, sends: bool = True, receives: bool = True
) -> AbstractAsyncContextManager[Link]:
    """Open either queue or both. Accounts that share a reply queue must have one reader of it."""
    from gateway.dealer.links import amqp

    return amqp.connect(broker, sends, receives)

"""The fourteen control packets of MQTT 3.1.1 (OASIS Standard, 2014), read and written.

Section numbers and [MQTT-x.y.z-n] labels in this package refer to that standard.
"""

from protocol.mqtt.packets import (
    SUBSCRIPTION_REFUSED,
    ConnAck,
    Connect,
    ConnectCode,
    Disconnect,
    MqttError,
    Packet,
    PacketTooLarge,
    PingReq,
    PingResp,
    PubAck,
    PubComp,
    Publish,
    PubRec,
    PubRel,
    SubAck,
    Subscribe,
    UnsubAck,
    Unsubscribe,
    UnsupportedProtocol,
    Will,
)
from protocol.mqtt.reader import PacketReader
from protocol.mqtt.writer import encode

__all__ = [
    "SUBSCRIPTION_REFUSED",
    "ConnAck",
    "Connect",
    "ConnectCode",
    "Disconnect",
    "MqttError",
    "Packet",
    "PacketReader",
    "PacketTooLarge",
    "PingReq",
    "PingResp",
    "PubAck",
    "PubComp",
    "PubRec",
    "PubRel",
    "Publish",
    "SubAck",
    "Subscribe",
    "UnsubAck",
    "Unsubscribe",
    "UnsupportedProtocol",
    "Will",
    "encode",
]

"""How the bridge reaches its broker."""

import asyncio
import ssl
from collections.abc import Callable
from pathlib import Path

import aiomqtt
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from gateway.base.mqtt_client import Delivery, MqttConnection
from gateway.site.password_files import password_of, tls_of
from gateway.site.settings import Settings

WINDOW = 200  # reports that the broker may send ahead of our acknowledgements

_NEVER = 0xFFFF_FFFF
_KEEPALIVE_SECONDS = 10
_PUBLISH_OVERHEAD_BYTES = 128


class Broker:
    """The files are read for each connection, so that they can be renewed in place."""

    def __init__(self, settings: Settings, folder: Path) -> None:
        """Raises `GatewayError` at once, or a standby would learn of a bad file as it took over."""
        self._settings = settings.bridge
        self._max_packet_bytes = settings.limits.packet_bytes + _PUBLISH_OVERHEAD_BYTES
        self._folder = folder
        self.address = f"{settings.bridge.host}:{settings.bridge.port}"
        self.credentials()

    def credentials(self) -> tuple[ssl.SSLContext, str | None]:
        settings, folder = self._settings, self._folder
        files = (settings.ca, settings.certificate, settings.key)
        tls = tls_of(folder, "the bridge's settings", *files)
        return tls, password_of(folder, "bridge", settings.password_file)

    async def connection(self, account: str, take: Callable[[Delivery], None]) -> MqttConnection:
        """MQTT 5, since only there does PUBACK say whether the broker kept the message."""
        tls, password = await asyncio.to_thread(self.credentials)
        properties = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
        properties.SessionExpiryInterval = _NEVER
        properties.ReceiveMaximum = WINDOW
        properties.MaximumPacketSize = min(self._max_packet_bytes, 2**28 - 1)
        return MqttConnection(
            self._settings.host,
            self._settings.port,
            take,
            protocol=aiomqtt.ProtocolVersion.V5,
            identifier=f"{self._settings.client_id}-{account}",  # the same on every site
            clean_start=False,
            properties=properties,
            username=self._settings.user or None,
            password=password,
            tls_context=tls,
            keepalive=_KEEPALIVE_SECONDS,
        )

"""The mocks' one connection to a broker. It reconnects by itself, and holds QoS 1 readings meanwhile."""

import logging
import socket
import ssl
import threading
import time
import uuid
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from paho.mqtt.client import (
    MQTT_ERR_NO_CONN,
    MQTT_ERR_SUCCESS,
    Client,
    MQTTMessage,
    MQTTMessageInfo,
    MQTTv5,
    MQTTv311,
)
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.reasoncodes import ReasonCode

from firmware_mocks.errors import MockError

MAX_HELD_READINGS = 10_000
_CONNECT_DEADLINE_S = 15
_FLUSH_DEADLINE_S = 3

_log = logging.getLogger(__name__)


@dataclass(frozen=True, slots=True)
class Broker:
    host: str = "127.0.0.1"
    port: int = 1883
    username: str | None = None
    password: str | None = field(default=None, repr=False)
    tls: bool = False  # implied by either file below
    ca_file: Path | None = None
    cert_file: Path | None = None
    key_file: Path | None = None
    mqtt5: bool = True


class Link:
    """`on_command(topic below the prefix, payload)` is called from the network thread."""

    def __init__(self, broker: Broker, site_id: str, on_command: Callable[[str, bytes], None]) -> None:
        self.sent = self.dropped = 0
        self._broker = broker
        self._prefix = f"microgrid/{site_id}/"
        self._on_command = on_command
        self._answered = threading.Event()
        self._refusal: str | None = None
        self._last: MQTTMessageInfo | None = None
        client = self._client = Client(
            CallbackAPIVersion.VERSION2,
            f"mocks-{uuid.uuid4().hex[:12]}",
            protocol=MQTTv5 if broker.mqtt5 else MQTTv311,
        )
        client.max_queued_messages_set(MAX_HELD_READINGS)
        client.reconnect_delay_set(1, 2)
        if broker.username:
            client.username_pw_set(broker.username, broker.password)
        client.on_connect = self._connected
        client.on_subscribe = lambda *_: self._answered.set()
        client.on_message = self._received
        client.on_socket_open = self._opened

    def open(self) -> None:
        broker = self._broker
        where = f"the broker at {broker.host}:{broker.port}"
        if broker.tls or broker.ca_file or broker.cert_file:
            self._client.tls_set_context(self._tls_context())
        try:
            self._client.connect(broker.host, broker.port, keepalive=30)
        except (OSError, ValueError) as error:
            raise MockError(
                f"cannot reach {where}: {error}; start it, or check --host, --port and TLS"
            ) from None
        self._client.loop_start()
        if not self._answered.wait(_CONNECT_DEADLINE_S) or self._refusal:
            self.close()
            problem = f"refused the connection ({self._refusal})" if self._refusal else "does not answer"
            raise MockError(f"{where} {problem}; check the credentials, TLS and --mqtt-version")

    def close(self) -> None:
        deadline_s = time.monotonic() + _FLUSH_DEADLINE_S
        while self._last and self._client.is_connected() and time.monotonic() < deadline_s:
            if self._last.is_published():
                break
            time.sleep(0.01)
        self._client.disconnect()
        self._client.loop_stop()

    def publish(self, topic: str, payload: bytes | str, qos: int) -> None:
        self.publish_foreign(self._prefix + topic, payload, qos)

    def publish_foreign(self, topic: str, payload: bytes | str, qos: int) -> None:
        """On a whole topic, outside the site's prefix."""
        info = self._client.publish(topic, payload, qos)
        if info.rc == MQTT_ERR_SUCCESS:
            self._last = info
        if info.rc == MQTT_ERR_SUCCESS or (qos and info.rc == MQTT_ERR_NO_CONN):
            self.sent += 1
        else:
            self.dropped += 1

    def _tls_context(self) -> ssl.SSLContext:
        broker = self._broker
        try:
            context = ssl.create_default_context(cafile=broker.ca_file)
            if broker.cert_file:
                context.load_cert_chain(broker.cert_file, broker.key_file)
        except OSError as error:
            names = ", ".join(
                str(path) for path in (broker.ca_file, broker.cert_file, broker.key_file) if path
            )
            raise MockError(f"cannot use the TLS files {names}: {error}; give PEM files") from None
        return context

    @staticmethod
    def _opened(_client: Client, _data: Any, connection: Any) -> None:
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def _connected(
        self, client: Client, _data: Any, _flags: Any, reason: ReasonCode, _properties: Any
    ) -> None:
        if reason.is_failure:
            self._refusal = str(reason)
            self._answered.set()
        else:
            _log.info("connected to %s:%d", self._broker.host, self._broker.port)
            client.subscribe(self._prefix + "control/#", qos=1)

    def _received(self, _client: Client, _data: Any, message: MQTTMessage) -> None:
        if not message.retain:  # a retained command is of unknown age
            self._on_command(message.topic.removeprefix(self._prefix), bytes(message.payload))

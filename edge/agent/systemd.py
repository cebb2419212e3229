"""Tells systemd that the agent is ready, alive or stopping. Outside systemd it does nothing."""

import contextlib
import math
import os
import socket
import time

_FEED_EVERY_S = 0.5


class Notifier:
    def __init__(self, address: str | None = None) -> None:
        self._address = "\0" + address[1:] if address and address.startswith("@") else address
        self._fed_s = -math.inf

    @classmethod
    def from_environment(cls) -> "Notifier":
        return cls(os.environ.pop("NOTIFY_SOCKET", None))  # children must not speak for us

    def send(self, message: str) -> None:
        if self._address:
            with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel:
                channel.setblocking(False)
                channel.sendto(message.encode(), self._address)

    def feed_watchdog(self) -> None:
        if self._address and time.monotonic() - self._fed_s >= _FEED_EVERY_S:
            self._fed_s = time.monotonic()
            self.send("WATCHDOG=1")

"""Counts refused messages, and logs them without flooding."""

import logging
import time
from collections import Counter

from edge.telemetry.rejection import Rejection, excerpt

WINDOW_S = 60.0
LINES_PER_WINDOW = 10

_log = logging.getLogger(__name__)


class Rejections:
    def __init__(self) -> None:
        self.counts: Counter[str] = Counter()  # by cause
        self.latest: str | None = None
        self._logged: set[tuple[str, str]] = set()
        self._unlogged = 0
        self._window_s = time.monotonic()

    def add(self, source: str, rejection: Rejection) -> None:
        self.counts[rejection.cause.value] += 1
        key = source, rejection.cause
        if len(self._logged) >= LINES_PER_WINDOW or key in self._logged:
            self._unlogged += 1
            return
        self._logged.add(key)
        self.latest = f"{excerpt(source)}: {rejection.message}"
        _log.warning("refused a message on %s", self.latest)

    def tick(self) -> None:
        if time.monotonic() - self._window_s >= WINDOW_S:
            if self._unlogged:
                _log.warning("refused %d more messages in the last minute", self._unlogged)
            self._logged.clear()
            self._window_s, self._unlogged = time.monotonic(), 0

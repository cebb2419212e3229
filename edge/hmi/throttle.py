"""Rate limits by client address."""

import time
from collections.abc import Callable

MAX_ADDRESSES = 1024


class Throttle:
    """A token bucket for each address; the longest unseen is forgotten first."""

    def __init__(self, per_second: float, burst: int, clock: Callable[[], float] = time.monotonic) -> None:
        self._per_second, self._burst, self._clock = per_second, burst, clock
        self._buckets: dict[str, tuple[float, float]] = {}

    def allows(self, address: str) -> bool:
        return self._level(address) >= 1

    def take(self, address: str) -> bool:
        level = self._level(address)
        self._buckets.pop(address, None)
        self._buckets[address] = (level - 1 if level >= 1 else level, self._clock())
        if len(self._buckets) > MAX_ADDRESSES:
            del self._buckets[next(iter(self._buckets))]
        return level >= 1

    def _level(self, address: str) -> float:
        if address not in self._buckets:
            return self._burst
        level, at_s = self._buckets[address]
        return min(self._burst, level + (self._clock() - at_s) * self._per_second)

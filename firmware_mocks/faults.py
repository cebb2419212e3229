"""Faults that can be switched on in a mock unit."""

import random
from collections import deque
from enum import StrEnum
from typing import Any, TypeAlias

Payload: TypeAlias = dict[str, Any]

LOWERED_LIMIT_SHARE = 0.3
METER_LAG_S = 3.0


class Fault(StrEnum):
    SILENT = "silent"
    FROZEN = "frozen"
    NONSENSE = "nonsense"
    LAGGING = "lagging"
    OPPOSITE_SIGN = "opposite_sign"  # in what it reports
    IGNORES_SETPOINTS = "ignores_setpoints"
    REVERSES_SETPOINTS = "reverses_setpoints"
    LOWERS_LIMITS = "lowers_limits"


BATTERY_ONLY = frozenset({Fault.IGNORES_SETPOINTS, Fault.REVERSES_SETPOINTS, Fault.LOWERS_LIMITS})
_NONSENSE_POWERS = (float("nan"), "n/a", None, 4.294967295e9, -2.147483648e9)


class Meter:
    """What a unit reports of its true values, given its faults. Its time stamps stay current."""

    def __init__(self, faults: set[Fault], rng: random.Random) -> None:
        self.faults = faults
        self.lag_s = METER_LAG_S
        self._rng = rng
        self._last: Payload | None = None
        self._delayed: deque[tuple[float, Payload]] = deque(maxlen=10_000)

    def report(self, now_s: float, values: Payload) -> Payload | None:
        faults = self.faults
        if Fault.LAGGING in faults:
            self._delayed.append((now_s, values))
            while len(self._delayed) > 1 and self._delayed[1][0] <= now_s - self.lag_s:
                self._delayed.popleft()
            values = self._delayed[0][1]
        else:
            self._delayed.clear()
            self._delayed.append((now_s, values))
        if Fault.FROZEN in faults and self._last is not None:
            values = self._last
        self._last = values
        if Fault.SILENT in faults:
            return None
        payload = {"ts": round(now_s, 3), **values}
        if Fault.OPPOSITE_SIGN in faults:
            payload["power_kw"] = -payload["power_kw"]
        if Fault.NONSENSE in faults:
            payload["power_kw"] = self._rng.choice(_NONSENSE_POWERS)
        return payload

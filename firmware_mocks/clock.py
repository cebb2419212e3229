"""Simulated time, which any process that knows three numbers can share."""

import time
from dataclasses import dataclass
from datetime import datetime


@dataclass(frozen=True, slots=True)
class Clock:
    start_s: float  # the simulated time at `origin_s`
    origin_s: float  # on the real clock
    speed: float = 1.0

    def now_s(self) -> float:
        return self.start_s + (time.time() - self.origin_s) * self.speed


def epoch_s(value: object) -> float:
    """From ISO 8601 with an offset, or epoch seconds or milliseconds; ValueError otherwise."""
    if isinstance(value, str):
        try:
            value = float(value)
        except ValueError:
            moment = datetime.fromisoformat(str(value))
            if moment.tzinfo is None:
                raise ValueError(f"the time {value!r} has no UTC offset") from None
            return moment.timestamp()
    if not isinstance(value, int | float) or not 0 <= value < 1e13:
        raise ValueError(f"{value!r} is not a time")
    return value / 1000 if value >= 1e11 else float(value)

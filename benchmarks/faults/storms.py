"""A storm is a random mix of faults that overlap."""

import math
import random
from dataclasses import dataclass
from typing import Any

from benchmarks.faults.sites import LIVE, Document, Pace

METER_FAULTS = ("silent", "frozen", "nonsense", "lagging")
BATTERY_FAULTS = ("ignores_setpoints", "lowers_limits", "opposite_sign", "reverses_setpoints")
BROKER_FAULTS = ("broker_dies", "broker_hangs", "broker_delays")
SOLVER_FAULTS = ("solver_fails", "solver_hangs", "solver_lies")
COMMANDS = ("pause", "shadow", "manual", "reserve")
KINDS = (
    *METER_FAULTS,
    *BATTERY_FAULTS,
    *BROKER_FAULTS,
    *SOLVER_FAULTS,
    *COMMANDS,
    *("crash", "crash_losing_plans", "clock_ahead", "clock_behind", "island", "load_step"),
)
_OFTEN = ("manual", "island", "crash", "silent", "frozen", "nonsense")


@dataclass(frozen=True, slots=True)
class Episode:
    kind: str
    first_tick: int
    end_tick: int
    unit: str = ""  # "grid", "pv" or "battery/<id>"
    size: Any = None  # seconds, a factor or a command, by kind


def random_storm(rng: random.Random, document: Document, pace: Pace, *, stamped: bool) -> list[Episode]:
    longest = 150 if pace is LIVE else rng.choice((40, 40, 40, 80, 400))
    episodes: dict[tuple[str, str], Episode] = {}
    for kind in rng.choices(KINDS + _OFTEN, k=rng.randint(1, 6)):
        if kind == "reverses_setpoints" and pace is not LIVE:
            continue  # minutes of the opposite power say more about the pace than about the controller
        first = 3 + rng.randrange(longest // 3)
        end = first + math.ceil(longest * rng.random() ** 1.5) + 1
        battery = rng.choice(document["battery"])
        unit = f"battery/{battery['id']}" if kind in METER_FAULTS + BATTERY_FAULTS else ""
        if kind in METER_FAULTS:
            unit = rng.choice(("grid", "grid", "pv", unit, unit))
        size = _size(rng, kind, battery, pace, (end - first) * pace.tick_s, stamped)
        episodes[kind, unit] = Episode(kind, first, end, unit, size)
    return list(episodes.values())


def _size(rng: random.Random, kind: str, battery: Document, pace: Pace, span_s: float, stamped: bool) -> Any:
    if kind == "broker_delays":
        # The age of a reading without a stamp cannot be known, so nothing is promised for long delays.
        return pace.stale_s * rng.uniform(0.2, 3 if stamped else 0.5)
    if kind == "clock_ahead":
        return 5 * pace.stale_s * 10 ** rng.uniform(0, 5)
    if kind == "clock_behind":
        return -min(5 * pace.stale_s * 10 ** rng.uniform(0, 8), 1.7e9)
    if kind == "manual":
        power_kw = battery["max_discharge_kw"] * rng.choice((-100, -1, -0.3, 0, 0.3, 1, 100))
        return {"battery": battery["id"], "power_kw": float(power_kw), "duration_seconds": float(span_s)}
    if kind == "reserve":
        return {"battery": battery["id"], "soc": rng.uniform(0, battery["soc_soft"][1])}
    return {"lagging": pace.settle_s, "load_step": rng.choice((0.3, 0.7, 1.3, 1.7))}.get(kind)

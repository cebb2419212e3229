"""Random sites, and the paces at which their days are simulated."""

import random
from dataclasses import dataclass
from typing import Any

Document = dict[str, Any]

ZONES = ("Asia/Seoul", "Europe/Zurich", "America/Los_Angeles", "Australia/Adelaide", "Asia/Kathmandu")


@dataclass(frozen=True, slots=True)
class Pace:
    """How often readings come, and the [control] timings that go with that."""

    name: str
    tick_s: float
    stale_s: float
    valid_s: float
    settle_s: float
    recovery_s: float  # the promise: on a fresh plan this long after the last fault has cleared

    def applied_to(self, document: Document) -> Document:
        timings = {
            "stale_after_seconds": self.stale_s,
            "setpoint_valid_seconds": self.valid_s,
            "settle_seconds": self.settle_s,
        }
        return document | {"control": document["control"] | timings}


LIVE = Pace("live", 2, 10, 10, 4, recovery_s=600)  # the default timings
SLOW = Pace("slow", 60, 120, 120, 60, recovery_s=7200)  # for faults that last hours
QUIET = Pace("quiet", 3600, 10, 3600, 0, recovery_s=0)


def random_site(rng: random.Random) -> tuple[Document, float]:
    """A site file, and the peak load to go with it."""
    load_kw = round(10 ** rng.uniform(1, 3))
    count = rng.choice((1, 1, 2, 3))
    document: Document = {
        "site": {"id": "simulated", "timezone": rng.choice(ZONES)},
        "grid": {"contracted_kw": load_kw * rng.choice((0.85, 1.1, 3))},
        "pv": {"rated_kw": load_kw * rng.choice((0, 0.4, 1, 1.8)), "curtailable": rng.random() < 0.5},
        "battery": [_battery(rng, f"ess{n + 1}", load_kw / count) for n in range(count)],
        "sensor": [{"id": "server-01", "load_class": "critical"}, {"id": "hvac-01", "priority": 5}],
        "tariff": _tariff(rng),
        "control": {"strategy": rng.choice(("economic", "track"))},
        "island": {"critical_hours": rng.choice((0, 1, 4))},
    }
    if rng.random() < 0.5:
        document["grid"]["import_limit_kw"] = load_kw * rng.uniform(0.6, 1.1)
    if rng.random() < 0.5:
        document["grid"]["export_limit_kw"] = load_kw * rng.choice((0, 0.1, 0.4))
    if rng.random() < 0.4:
        _add_lines(rng, document, load_kw)
    return document, load_kw


def _battery(rng: random.Random, name: str, load_kw: float) -> Document:
    power_kw = load_kw * rng.uniform(0.3, 1.2)
    low, high, margin = rng.choice((0.05, 0.1, 0.2)), rng.choice((0.8, 0.9, 0.95)), rng.choice((0, 0, 0.1))
    return {
        "id": name,
        "capacity_kwh": power_kw * rng.choice((1, 1, 2, 4)),
        "max_charge_kw": power_kw * rng.choice((0.5, 1)),
        "max_discharge_kw": power_kw,
        "charge_efficiency": rng.uniform(0.85, 0.98),
        "discharge_efficiency": rng.uniform(0.85, 0.98),
        "soc_hard": [low, high],
        "soc_soft": [low + margin, high - margin],
        "initial_soc": rng.uniform(low, high),
        "reserve_soc": rng.choice((0, 0, 0.4)),
    }


def _tariff(rng: random.Random) -> Document:
    energy = [{"price": rng.uniform(0.2, 0.4), "hours": ["16:00-21:00"]}]
    if rng.random() < 0.25:
        energy.append({"price": -0.03, "hours": ["12:00-14:00"]})
    energy.append({"price": 0.1})
    demand = [{"price_per_kw": 20}, {"price_per_kw": 10, "hours": ["16:00-21:00"]}][
        : rng.choice((0, 0, 1, 2))
    ]
    return {
        "energy": energy,
        "export_price": rng.choice((0.0, 0.04, -0.02, "import")),
        "demand": demand,
        "demand_interval_minutes": rng.choice((15, 15, 30)),
    }


def _add_lines(rng: random.Random, document: Document, load_kw: float) -> None:
    """Three buses, as a chain or a star. The oracle relies on each line pointing away from the grid."""
    shares = {"main": 0.4, "hall": 0.35, "lab": 0.25}
    document["bus"] = [{"id": name, "load_share": share} for name, share in shares.items()]
    document["line"] = [
        {"from_bus": "main", "to_bus": "hall", "limit_kw": load_kw * rng.uniform(0.4, 0.9)},
        {
            "from_bus": rng.choice(("main", "hall")),
            "to_bus": "lab",
            "limit_kw": load_kw * rng.uniform(0.2, 0.6),
        },
    ]
    for equipment in (document["pv"], *document["battery"]):
        equipment["bus"] = rng.choice(list(shares))

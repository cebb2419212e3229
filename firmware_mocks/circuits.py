"""The site's load, divided among the circuits that the sensors watch."""

import random
from dataclasses import dataclass

from firmware_mocks.spec import SiteSpec

P_SENSORS = 54
H_SENSORS = 23
_SERVERS = 3
# Shares of the load. Jeong et al. (2019) put P-type sensors on lights and plugs, and H-type on HVAC.
_GROUP_SHARES = {"critical": 0.15, "p": 0.40, "h": 0.45}


@dataclass(frozen=True, slots=True)
class Circuit:
    id: str
    sensor_type: str  # "p" or "h"
    share: float
    power_factor: float


def make_circuits(
    spec: SiteSpec, p_count: int = P_SENSORS, h_count: int = H_SENSORS, seed: int = 0
) -> list[Circuit]:
    """`server-01`..., `lights-01`..., `plugs-01`... and `hvac-01`..., whose shares add up to 1.

    A sensor of the site file that has another name takes the place of a P-type one.
    """
    servers = [f"server-{n + 1:02}" for n in range(min(_SERVERS, p_count))]
    rooms = [f"{('lights', 'plugs')[n % 2]}-{n // 2 + 1:02}" for n in range(p_count - len(servers))]
    hvac = [f"hvac-{n + 1:02}" for n in range(h_count)]
    named = [name for name in spec.critical_sensors + spec.general_sensors if name not in hvac]
    p_names = list(dict.fromkeys(named + servers + rooms))[:p_count]
    critical = spec.critical_sensors or servers
    groups = {name: "critical" if name in critical else "p" for name in p_names} | dict.fromkeys(hvac, "h")

    rng = random.Random(seed)
    weights = {name: rng.uniform(0.5, 1.5) for name in groups}
    totals: dict[str, float] = {}
    for name, group in groups.items():
        totals[group] = totals.get(group, 0) + weights[name]
    whole = sum(_GROUP_SHARES[group] for group in totals)
    return [
        Circuit(
            name,
            "h" if group == "h" else "p",
            weights[name] / totals[group] * _GROUP_SHARES[group] / whole,
            rng.uniform(0.8, 0.92) if group == "h" else rng.uniform(0.9, 0.99),
        )
        for name, group in groups.items()
    ]

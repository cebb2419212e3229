"""The frozen image of the inputs that one control cycle decides on."""

from collections.abc import Mapping
from dataclasses import dataclass, field


@dataclass(frozen=True, slots=True)
class BatteryState:
    power_kw: float  # positive when discharging
    soc: float
    max_charge_kw: float | None = None  # the battery's own limits right now, where it reports them
    max_discharge_kw: float | None = None


@dataclass(frozen=True, slots=True)
class Snapshot:
    """Only fresh, plausible values: any other is None or absent, and `faults` says why."""

    now_s: float
    grid_kw: float | None  # positive when importing
    pv_kw: float | None  # as produced, so after any curtailment; 0 on a site without PV
    batteries: Mapping[str, BatteryState]
    connected: bool = True  # the grid unit's last word, kept when it goes silent
    faults: Mapping[str, str] = field(default_factory=dict)  # "grid", "pv" or "battery/<id>" -> cause
    loads_kw: Mapping[str, float] = field(default_factory=dict)  # by sensor id; needed only when islanded

"""One validated message from a device, whichever link it came over."""

from dataclasses import dataclass
from enum import StrEnum


class Kind(StrEnum):
    """The values are also the InfluxDB measurements."""

    P_SENSOR = "p_sensor"
    H_SENSOR = "h_sensor"
    GRID = "grid"
    PV = "pv"
    BATTERY = "battery"


@dataclass(slots=True)
class Reading:
    kind: Kind
    device: str
    ts_s: float  # the device's own stamp, or `received_s` where it sent none
    received_s: float
    fields: dict[str, float]  # the payload's numbers; `connected` is 1.0 or 0.0
    retained: bool = False  # replayed by the broker, so of unknown age

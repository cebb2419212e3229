"""Puts other makers' devices in the place of the plant's own SCADA units."""

import math
from collections.abc import Callable
from datetime import UTC, datetime
from typing import Any

from firmware_mocks.faults import Payload
from firmware_mocks.modbus_server import ModbusServer
from firmware_mocks.plant import GRID_ID
from firmware_mocks.sunspec import SunSpecSite

METER_NAME = "grid-meter"  # the meter's own name in its topics
_PHASE_SHARES = (0.36, 0.33, 0.31)


def _times(value: object, factor: float, digits: int) -> object:
    """What a faulty meter gives in place of a number passes as it is."""
    if isinstance(value, int | float) and math.isfinite(value):
        return round(value * factor, digits) if digits else round(value * factor)
    return value


def _shelly(reading: Payload, _now_s: float) -> tuple[str, Payload]:
    status: dict[str, Any] = {"id": 0}
    power_kw, current_a = reading.get("power_kw"), reading.get("current_a")
    for phase, share in zip("abc", _PHASE_SHARES, strict=True):
        status[f"{phase}_current"] = _times(current_a, 3 * share, 3)
        status[f"{phase}_voltage"] = reading.get("voltage_v")
        status[f"{phase}_act_power"] = _times(power_kw, 1000 * share, 1)
    totals = {"total_current": _times(current_a, 3, 3), "total_act_power": _times(power_kw, 1000, 3)}
    return f"{METER_NAME}/status/em:0", status | {"n_current": None} | totals


def _tasmota(reading: Payload, now_s: float) -> tuple[str, Payload]:
    energy = {
        "Power": [_times(reading.get("power_kw"), 1000 * share, 0) for share in _PHASE_SHARES],
        "Voltage": [_times(reading.get("voltage_v"), 1, 0)] * 3,
        "Current": [_times(reading.get("current_a"), 3 * share, 3) for share in _PHASE_SHARES],
    }
    stamp = datetime.fromtimestamp(now_s, UTC).strftime("%Y-%m-%dT%H:%M:%S")  # it gives no offset
    return f"tele/{METER_NAME}/SENSOR", {"Time": stamp, "ENERGY": energy}


METERS: dict[str, Callable[[Payload, float], tuple[str, Payload]]] = {
    "shelly-pro-3em": _shelly,
    "tasmota": _tasmota,
}


class ThirdParty:
    """`meter` is a key of `METERS`; it reports the grid every `meter_period_s` of simulated time."""

    def __init__(
        self,
        sunspec: SunSpecSite | None = None,
        port: int = 0,
        meter: str | None = None,
        meter_period_s: float = 1.0,
    ) -> None:
        self.sunspec = sunspec
        self.server = ModbusServer(sunspec, port) if sunspec else None
        self._meter, self._meter_period_s = METERS[meter] if meter else None, meter_period_s
        self._reported_s = -math.inf

    def hears(self, topic: str) -> bool:
        """Whether a command over MQTT reaches its device. SunSpec devices know nothing of the broker."""
        return self.sunspec is None or not topic.startswith(("control/battery/", "control/pv/"))

    def divert(
        self, messages: list[tuple[str, Payload]], now_s: float
    ) -> tuple[list[tuple[str, Payload]], list[tuple[str, Payload]]]:
        """Of SCADA's messages: those that stay, and those that the meter sends on its own topic."""
        remaining, foreign = dict(messages), []
        if self._meter is not None:
            grid = remaining.pop(f"scada/grid/{GRID_ID}", None)
            if grid is not None and now_s - self._reported_s >= self._meter_period_s - 0.5:
                self._reported_s = now_s
                foreign.append(self._meter(grid, now_s))
        if self.sunspec is None:
            return list(remaining.items()), foreign
        self.sunspec.show(messages)
        return [], foreign

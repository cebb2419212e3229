"""The site's physics and SCADA units, on a clock that the caller advances. No socket is used here."""

import math
import random
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Protocol

from firmware_mocks.battery import Battery
from firmware_mocks.circuits import Circuit, make_circuits
from firmware_mocks.clock import epoch_s
from firmware_mocks.errors import MockError
from firmware_mocks.faults import BATTERY_ONLY, Fault, Meter, Payload
from firmware_mocks.spec import SiteSpec

GRID_ID = "main"
PV_ID = "pv1"
PHASE_VOLTAGE_V = 220.0
_MAX_STEP_S = 60.0
_SHORTEST_STEP_S = 1e-3


class Source(Protocol):
    def at(self, ts_s: float) -> tuple[float, float]:
        """Load and available PV at one instant, in kW."""


class _Order(NamedTuple):
    value: float  # a battery's kW, a PV limit in kW, or 1 to shed a load
    ts_s: float
    valid_until_s: float


def _number(value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float) or not math.isfinite(value):
        raise ValueError(f"{value!r} is not a number")
    return float(value)


class Plant:
    """The attributes are true values at `now_s`; `scada()` gives what the meters make of them.

    Always: load_kw = grid_kw + pv_kw + battery_kw.
    """

    def __init__(
        self,
        spec: SiteSpec,
        source: Source,
        start_s: float,
        *,
        seed: int = 0,
        circuits: Sequence[Circuit] | None = None,
        meter_noise: float = 0.001,
    ) -> None:
        self.spec = spec
        self.now_s = start_s
        self.circuits = make_circuits(spec, seed=seed) if circuits is None else circuits
        self.batteries = {battery.id: Battery(battery) for battery in spec.batteries}
        self.connected = True  # set it to False for an outage
        self.demand_kw = self.load_kw = self.pv_available_kw = self.pv_kw = self.grid_kw = 0.0
        self.unserved_kw = 0.0  # load that is switched on, and that the island cannot carry
        self.imported_kwh = self.exported_kwh = self.unserved_kwh = 0.0
        self.refused_commands = 0
        self._source = source
        self._has_pv = spec.pv_rated_kw > 0
        self._rng = random.Random(seed)
        self._meter_noise = meter_noise
        self._shares = {f"load/{circuit.id}": circuit.share for circuit in self.circuits}
        self._orders: dict[str, _Order] = {}  # by topic below `control/`
        self.meters = {"grid": Meter(set(), self._rng), "pv": Meter(set(), self._rng)} | {
            f"battery/{name}": Meter(battery.faults, self._rng) for name, battery in self.batteries.items()
        }
        self._read_source(start_s)
        self.grid_kw = self.load_kw - self.pv_kw

    @property
    def battery_kw(self) -> float:
        return sum(battery.power_kw for battery in self.batteries.values())

    @property
    def shed(self) -> set[str]:
        """The ids of the circuits that are switched off."""
        return {unit.removeprefix("load/") for unit in self._shares if self._ordered(unit, 0.0)}

    def set_fault(self, unit: str, fault: Fault, active: bool = True) -> None:
        """`unit` is "grid", "pv" or "battery/<id>"."""
        if unit not in self.meters:
            raise MockError(f"there is no unit {unit!r}; choose from {', '.join(self.meters)}")
        if fault in BATTERY_ONLY and not unit.startswith("battery/"):
            raise MockError(f"only a battery can have the fault {fault}")
        faults = self.meters[unit].faults
        (faults.add if active else faults.discard)(fault)

    def command(self, topic: str, payload: Mapping[str, Any]) -> bool:
        """Obey a message on `control/...` (the topic below the site's prefix), unless it is bad or old."""
        unit = topic.removeprefix("control/")
        try:
            ts_s = epoch_s(payload.get("ts", self.now_s))
            ahead_s = max(0.0, ts_s - self.now_s)  # a sender's fast clock must not prolong its orders
            valid_until_s = epoch_s(payload["valid_until"]) - ahead_s
            order = _Order(self._ordered_value(unit, payload), ts_s - ahead_s, valid_until_s)
        except (KeyError, ValueError, OverflowError):
            order = None
        current = self._orders.get(unit)
        if order is None or order.valid_until_s <= self.now_s or (current and order.ts_s < current.ts_s):
            self.refused_commands += 1
            return False
        self._orders[unit] = order
        return True

    def advance(self, to_s: float) -> None:
        while to_s - self.now_s >= _SHORTEST_STEP_S:
            end_s = min(
                to_s, self.now_s + _MAX_STEP_S, *(order.valid_until_s for order in self._orders.values())
            )
            duration_s = end_s - self.now_s
            if duration_s > 0:
                self._read_source(end_s)
                (self._run_connected if self.connected else self._run_islanded)(duration_s)
                self.now_s = end_s
            self._orders = {
                unit: order for unit, order in self._orders.items() if order.valid_until_s > end_s
            }

    def circuits_kw(self) -> list[float]:
        """The true power of each of `circuits`."""
        switched_on_kw = self.load_kw + self.unserved_kw
        demand_kw = self.demand_kw * (self.load_kw / switched_on_kw if switched_on_kw else 1.0)
        return [
            0.0 if self._ordered(unit, 0.0) else share * demand_kw for unit, share in self._shares.items()
        ]

    def scada(self) -> list[tuple[str, Payload]]:
        """One message from each unit, with its topic below the site's prefix. The grid's comes last."""
        measured = []
        for name, battery in self.batteries.items():
            charge_kw, discharge_kw = battery.limits_kw
            state = {
                "soc": round(battery.soc, 6),
                "max_charge_kw": charge_kw,
                "max_discharge_kw": discharge_kw,
            }
            measured.append(
                (f"battery/{name}", f"scada/battery/{name}", self._measure(battery.power_kw) | state)
            )
        if self._has_pv:
            measured.append(("pv", f"scada/pv/{PV_ID}", self._measure(self.pv_kw)))
        grid = self._measure(self.grid_kw) | {"connected": self.connected}
        measured.append(
            ("grid", f"scada/grid/{GRID_ID}", grid if self.connected else grid | {"voltage_v": 0.0})
        )
        return [
            (topic, payload)
            for unit, topic, values in measured
            if (payload := self.meters[unit].report(self.now_s, values)) is not None
        ]

    def _measure(self, power_kw: float) -> Payload:
        power_kw *= 1 + self._rng.gauss(0, self._meter_noise)
        voltage_v = PHASE_VOLTAGE_V * (1 + self._rng.gauss(0, self._meter_noise))
        current_a = abs(power_kw) * 1000 / (3 * voltage_v)
        return {
            "power_kw": round(power_kw, 3) + 0.0,
            "voltage_v": round(voltage_v, 1),
            "current_a": round(current_a, 2),
        }

    def _ordered_value(self, unit: str, payload: Mapping[str, Any]) -> float:
        if unit in self._shares:
            return float(payload["shed"] is True)
        if unit == f"pv/{PV_ID}":
            limit_kw = payload["limit_kw"] if payload["enable"] is True else None
            return math.inf if limit_kw is None else max(0.0, _number(limit_kw))
        if unit.startswith("battery/") and unit in self.meters:
            return _number(payload["power_kw"]) if payload["enable"] is True else 0.0
        raise KeyError(unit)

    def _ordered(self, unit: str, otherwise: float) -> float:
        order = self._orders.get(unit)
        return otherwise if order is None else order.value

    def _read_source(self, ts_s: float) -> None:
        self.demand_kw, self.pv_available_kw = self._source.at(ts_s)
        self._has_pv |= self.pv_available_kw > 0  # a replay may have PV that the site file lacks
        shed_share = sum(self._shares.get(unit, 0.0) for unit, order in self._orders.items() if order.value)
        self.load_kw = self.demand_kw * max(0.0, 1 - shed_share)
        self.pv_kw = min(self.pv_available_kw, self._ordered(f"pv/{PV_ID}", math.inf))
        self.unserved_kw = 0.0

    def _run_connected(self, duration_s: float) -> None:
        mean_kw = sum(
            battery.follow(self._ordered(f"battery/{name}", 0.0), duration_s)
            for name, battery in self.batteries.items()
        )
        grid_kwh = (self.load_kw - self.pv_kw - mean_kw) * duration_s / 3600
        self.imported_kwh += max(0.0, grid_kwh)
        self.exported_kwh += max(0.0, -grid_kwh)
        self.grid_kw = self.load_kw - self.pv_kw - self.battery_kw

    def _run_islanded(self, duration_s: float) -> None:
        """The batteries form the grid, so they carry the difference whatever their setpoints say."""
        needed_kw = self.load_kw - self.pv_kw
        batteries = self.batteries.values()
        room_kw = [
            battery.range_kw(duration_s, battery.spec.soc_hard)[needed_kw > 0] for battery in batteries
        ]
        used = min(1.0, needed_kw / sum(room_kw)) if any(room_kw) else 0.0
        for battery, limit_kw in zip(batteries, room_kw, strict=True):
            battery.deliver(used * limit_kw, duration_s)
        if used in (0.0, 1.0):
            short_kw = needed_kw - self.battery_kw
            self.unserved_kw = max(0.0, short_kw)
            self.unserved_kwh += self.unserved_kw * duration_s / 3600
            self.load_kw -= self.unserved_kw
            self.pv_kw += min(0.0, short_kw)  # the inverter backs off as the frequency rises
        self.grid_kw = 0.0

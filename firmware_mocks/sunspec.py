"""The plant's grid meter, PV inverter and batteries as SunSpec units. No socket is used here."""

import math
import threading
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field

from firmware_mocks.faults import Payload
from firmware_mocks.modbus_server import ILLEGAL_ADDRESS, ILLEGAL_FUNCTION, NO_SUCH_UNIT, RefusalError
from firmware_mocks.plant import GRID_ID, PV_ID, Plant
from firmware_mocks.sunspec_models import BASE_ADDRESS, Registers

GRID_UNIT, PV_UNIT, FIRST_BATTERY_UNIT = 1, 2, 3
_MODELS = {
    700: {"grid": (1, 203), "pv": (1, 701, 702, 704), "battery": (1, 701, 702, 704, 713)},
    100: {"grid": (1, 203), "pv": (1, 103, 121, 123), "battery": (1, 103, 124, 802)},
}
_ORDER_S = 3600  # the plant's orders are renewed at every tick, and ended by the timers here


@dataclass(frozen=True, slots=True)
class _Timer:
    restarted_by: tuple[str, ...]
    reverts: dict[str, str | int]  # each point takes another's value, or a fixed one
    remaining: str | None = None


_TIMERS = {
    "704.WSetRvrtTms": _Timer(
        ("704.WSet", "704.WSetPct", "704.WSetEna"),
        {"704.WSet": "704.WSetRvrt", "704.WSetPct": "704.WSetPctRvrt", "704.WSetEna": "704.WSetEnaRvrt"},
        "704.WSetRvrtRem",
    ),
    "704.WMaxLimPctRvrtTms": _Timer(
        ("704.WMaxLimPct", "704.WMaxLimPctEna"),
        {"704.WMaxLimPct": "704.WMaxLimPctRvrt", "704.WMaxLimPctEna": "704.WMaxLimPctEnaRvrt"},
        "704.WMaxLimPctRvrtRem",
    ),
    "124.InOutWRte_RvrtTms": _Timer(("124.OutWRte", "124.InWRte", "124.StorCtl_Mod"), {"124.StorCtl_Mod": 0}),
    "123.WMaxLimPct_RvrtTms": _Timer(("123.WMaxLim_Ena",), {"123.WMaxLim_Ena": 0}),
}


@dataclass(slots=True)
class SunSpecUnit:
    name: str  # as in the plant's topics: "grid/main", "pv/pv1" or "battery/<id>"
    registers: Registers
    rated_w: float
    answers: bool = False
    deadlines_s: dict[str, float] = field(default_factory=dict)
    writes: Counter[str] = field(default_factory=Counter)  # by point, to judge the wear


class SunSpecSite:
    """`read` and `write` may come from any thread; the plant is touched only by `drive`."""

    def __init__(
        self,
        plant: Plant,
        now_s: Callable[[], float],
        *,
        models: int = 700,
        timers: bool = True,
        frequency_hz: float = 60,
    ) -> None:
        self.units: dict[int, SunSpecUnit] = {}
        self._plant, self._now_s, self._timers, self._frequency_hz = plant, now_s, timers, frequency_hz
        self._models = _MODELS[models]
        self._lock = threading.Lock()
        spec = plant.spec
        self._add(GRID_UNIT, f"grid/{GRID_ID}", spec.contracted_kw)
        self._add(PV_UNIT, f"pv/{PV_ID}", spec.pv_rated_kw)
        for number, battery in enumerate(spec.batteries, FIRST_BATTERY_UNIT):
            rated_kw = max(battery.max_charge_kw, battery.max_discharge_kw)
            registers = self._add(number, f"battery/{battery.id}", rated_kw)
            registers.put_scaled(713, "WH_SF", WHRtg=1000 * battery.capacity_kwh)
            registers.put_scaled(802, "WHRtg_SF", WHRtg=1000 * battery.capacity_kwh)

    def show(self, messages: list[tuple[str, Payload]]) -> None:
        """Put what `Plant.scada` gave into the registers. A unit that is left out stops answering."""
        payloads = dict(messages)
        with self._lock:
            for unit in self.units.values():
                payload = payloads.get(f"scada/{unit.name}")
                unit.answers = payload is not None
                if payload is not None:
                    self._measure(unit, payload)

    def drive(self) -> None:
        """Hand what the registers ask for to the plant."""
        plant = self._plant
        with self._lock:
            for unit in self.units.values():
                self._run_timers(unit)
                order = {"valid_until": plant.now_s + _ORDER_S, "enable": True}
                if unit.name.startswith("battery/"):
                    plant.command(f"control/{unit.name}", order | {"power_kw": _battery_w(unit) / 1000})
                elif unit.name.startswith("pv/"):
                    plant.command(f"control/{unit.name}", order | {"limit_kw": _pv_limit_kw(unit)})

    def read(self, unit: int, function: int, address: int, count: int) -> list[int]:
        with self._lock:
            words = self._answering(unit).registers.words
            if function != 3:
                raise RefusalError(ILLEGAL_FUNCTION)
            if not 0 <= (at := address - BASE_ADDRESS) <= len(words) - count:
                raise RefusalError(ILLEGAL_ADDRESS)
            return words[at : at + count]

    def write(self, unit: int, function: int, address: int, words: list[int]) -> None:
        with self._lock:
            device = self._answering(unit)
            registers, at = device.registers, address - BASE_ADDRESS
            points = {registers.writable.get(at + n, "") for n in range(len(words))}
            if "" in points or (points & _TIMERS.keys() and not self._timers):
                raise RefusalError(ILLEGAL_ADDRESS)
            registers.words[at : at + len(words)] = words
            device.writes.update(points)
            for name, timer in _TIMERS.items():
                if self._timers and points & {name, *timer.restarted_by}:
                    device.deadlines_s.pop(name, None)
                    if registers[name]:  # 0 is no timeout
                        device.deadlines_s[name] = self._now_s() + registers[name]

    def _answering(self, number: int) -> SunSpecUnit:
        unit = self.units.get(number)
        if unit is None or not unit.answers:
            raise RefusalError(NO_SUCH_UNIT)
        self._run_timers(unit)
        return unit

    def _run_timers(self, unit: SunSpecUnit) -> None:
        registers = unit.registers
        for name, deadline_s in list(unit.deadlines_s.items()):
            timer, left_s = _TIMERS[name], deadline_s - self._now_s()
            if timer.remaining:
                registers[timer.remaining] = max(0, math.ceil(left_s))
            if left_s <= 0:
                del unit.deadlines_s[name]
                for point, source in timer.reverts.items():
                    registers[point] = registers[source] if isinstance(source, str) else source

    def _add(self, number: int, name: str, rated_kw: float) -> Registers:
        kind = name.partition("/")[0]
        registers, rated_w, timer = (
            Registers(self._models[kind]),
            1000 * rated_kw,
            0 if self._timers else None,
        )
        put = registers.put
        put(1, Mn="microgrid-edge", Md=f"simulated {kind}", SN=name, DA=number)
        put(103, St=4)
        put(701, ACType=2, St=1)
        put(
            123,
            WMaxLimPct=10000,
            WMaxLimPct_SF=-2,
            WMaxLim_Ena=0,
            WMaxLimPct_WinTms=0,
            WMaxLimPct_RvrtTms=timer,
        )
        put(124, StorCtl_Mod=0, OutWRte=10000, InWRte=10000, InOutWRte_SF=-2, ChaGriSet=0, ChaState_SF=-2)
        put(124, InOutWRte_WinTms=0, InOutWRte_RvrtTms=timer)
        put(
            704,
            WMaxLimPctEna=0,
            WMaxLimPct=10000,
            WMaxLimPctRvrt=10000,
            WMaxLimPctEnaRvrt=0,
            WMaxLimPct_SF=-2,
        )
        put(704, WSetEna=0, WSetMod=0, WSet=0, WSetRvrt=0, WSetPct=0, WSetPctRvrt=0, WSetEnaRvrt=0)
        put(704, WSet_SF=1, WSetPct_SF=-2, WSetRvrtTms=timer, WSetRvrtRem=timer)
        put(704, WMaxLimPctRvrtTms=timer, WMaxLimPctRvrtRem=timer)
        registers.put_scaled(121, "WMax_SF", WMax=rated_w)
        registers.put_scaled(124, "WChaMax_SF", WChaMax=rated_w)
        registers.put_scaled(702, "W_SF", WMaxRtg=rated_w, WMax=rated_w)
        self.units[number] = SunSpecUnit(name, registers, rated_w)
        return registers

    def _measure(self, unit: SunSpecUnit, payload: Payload) -> None:
        def number(key: str, factor: float) -> float | None:
            value = payload.get(key)
            return value * factor if isinstance(value, int | float) and math.isfinite(value) else None

        put, put_scaled = unit.registers.put, unit.registers.put_scaled
        volts, amperes, total_amperes = number("voltage_v", 1), number("current_a", 1), number("current_a", 3)
        for model in (103, 203, 701, 802):
            put_scaled(model, "W_SF", W=number("power_kw", 1000))
        for model in (103, 203, 701):
            put_scaled(model, "Hz_SF", Hz=self._frequency_hz)
        for model in (103, 203):
            put_scaled(model, "A_SF", A=total_amperes, AphA=amperes, AphB=amperes, AphC=amperes)
        put_scaled(103, "V_SF", PhVphA=volts, PhVphB=volts, PhVphC=volts)
        put_scaled(203, "V_SF", PhV=volts, PhVphA=volts, PhVphB=volts, PhVphC=volts)
        put_scaled(701, "A_SF", A=total_amperes)
        put_scaled(701, "V_SF", LNV=volts)
        if (soc := number("soc", 10000)) is not None:
            put(713, SoC=round(soc), Pct_SF=-2)
            put(802, SoC=round(soc), SoC_SF=-2)
            put(124, ChaState=round(soc))
            limits = {
                "WChaRteMax": number("max_charge_kw", 1000),
                "WDisChaRteMax": number("max_discharge_kw", 1000),
            }
            put_scaled(702, "W_SF", WMaxRtg=unit.rated_w, WMax=unit.rated_w, **limits)
            put_scaled(802, "WChaDisChaMax_SF", **limits)


def _battery_w(unit: SunSpecUnit) -> float:
    """Positive when discharging. Left to itself the battery is idle."""
    registers = unit.registers
    if 704 in registers.models:
        if registers["704.WSetEna"] != 1:
            return 0.0
        if registers["704.WSetMod"] == 1:
            return registers.scaled("704.WSet", "WSet_SF")
        return registers.scaled("704.WSetPct", "WSetPct_SF") / 100 * unit.rated_w
    mode = registers["124.StorCtl_Mod"]
    lowest = -registers.scaled("124.InWRte", "InOutWRte_SF") if mode & 1 else -100
    highest = registers.scaled("124.OutWRte", "InOutWRte_SF") if mode & 2 else 100
    percent = min(highest, max(lowest, 0.0))
    return (percent if percent > 0 or registers["124.ChaGriSet"] == 1 else 0.0) / 100 * unit.rated_w


def _pv_limit_kw(unit: SunSpecUnit) -> float | None:
    registers = unit.registers
    model, enable = (704, "704.WMaxLimPctEna") if 704 in registers.models else (123, "123.WMaxLim_Ena")
    if registers[enable] != 1:
        return None
    return registers.scaled(f"{model}.WMaxLimPct", "WMaxLimPct_SF") / 100 * unit.rated_w / 1000

"""A battery and its controller. Power is at the AC side, positive when discharging."""

import math

from firmware_mocks.faults import LOWERED_LIMIT_SHARE, Fault
from firmware_mocks.spec import BatterySpec


class Battery:
    def __init__(self, spec: BatterySpec) -> None:
        self.spec = spec
        self.soc = spec.initial_soc
        self.power_kw = 0.0
        self.faults: set[Fault] = set()
        self.limit_share = LOWERED_LIMIT_SHARE  # what is left of its power under `LOWERS_LIMITS`

    @property
    def limits_kw(self) -> tuple[float, float]:
        """The most it can charge and discharge, as it reports them."""
        share = self.limit_share if Fault.LOWERS_LIMITS in self.faults else 1.0
        return share * self.spec.max_charge_kw, share * self.spec.max_discharge_kw

    def range_kw(self, duration_s: float, soc_band: tuple[float, float] = (0.0, 1.0)) -> tuple[float, float]:
        """The lowest and highest power that it can hold for that long."""
        spec, (charge_kw, discharge_kw) = self.spec, self.limits_kw
        kw_per_soc = spec.capacity_kwh * 3600 / duration_s
        return (
            -min(charge_kw, max(0.0, soc_band[1] - self.soc) * kw_per_soc / spec.charge_efficiency),
            min(discharge_kw, max(0.0, self.soc - soc_band[0]) * kw_per_soc * spec.discharge_efficiency),
        )

    def follow(self, setpoint_kw: float, duration_s: float) -> float:
        """Move towards a setpoint, and give the mean power.

        It stops only when truly empty or full, so that it never hides a controller's mistake.
        """
        if Fault.IGNORES_SETPOINTS in self.faults:
            setpoint_kw = 0.0
        elif Fault.REVERSES_SETPOINTS in self.faults:
            setpoint_kw = -setpoint_kw
        low_kw, high_kw = self.range_kw(duration_s)
        target_kw = min(high_kw, max(low_kw, setpoint_kw))
        gap_kw, lag_s = min(high_kw, max(low_kw, self.power_kw)) - target_kw, self.spec.lag_s
        left = math.exp(-duration_s / lag_s) if lag_s > 0 else 0.0
        mean_kw = target_kw + gap_kw * (1 - left) * lag_s / duration_s
        self.deliver(mean_kw, duration_s)
        self.power_kw = target_kw + gap_kw * left
        return mean_kw

    def deliver(self, power_kw: float, duration_s: float) -> None:
        spec = self.spec
        drawn_kw = power_kw / spec.discharge_efficiency if power_kw > 0 else power_kw * spec.charge_efficiency
        soc = self.soc - drawn_kw * duration_s / 3600 / spec.capacity_kwh
        self.soc = min(1.0, max(0.0, soc * (1 - spec.self_discharge_per_day * duration_s / 86400)))
        self.power_kw = power_kw

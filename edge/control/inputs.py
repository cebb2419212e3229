"""The snapshot as control sees it: which batteries can be used, the load, and what is wrong."""

from edge.control.envelope import IDLE, Range, power_limits_kw, power_range
from edge.control.estimate import RunningMean, SkewFilter
from edge.control.island import Supply
from edge.control.response import ResponseWatch
from edge.site.model import Site
from edge.telemetry.snapshot import BatteryState, Snapshot

_PLANNING_SPAN = 10  # a plan starts from the mean over this many settling times


class Inputs:
    def __init__(self, site: Site) -> None:
        self._site = site
        self._watches = [ResponseWatch(site, unit) for unit in site.battery]
        settle_s = site.control.settle_seconds
        self.net, self.load = SkewFilter(settle_s), SkewFilter(settle_s)
        self.mean_load, self.mean_pv = (RunningMean(_PLANNING_SPAN * settle_s) for _ in range(2))
        self.snapshot = Snapshot(0.0, None, None, {})
        self.states: list[BatteryState | None] = [None] * len(site.battery)  # None: not to be used

    def take(self, snapshot: Snapshot) -> bool:
        """Returns whether a battery or the grid came or went."""
        now_s, states = snapshot.now_s, []
        for unit, watch in zip(self._site.battery, self._watches, strict=True):
            state = snapshot.batteries.get(unit.id)
            watch.check(now_s, state.power_kw if state and snapshot.connected else None)
            states.append(None if watch.fault else state)
        changed = snapshot.connected != self.snapshot.connected or any(
            (new is None) != (old is None) for new, old in zip(states, self.states, strict=True)
        )
        self.snapshot, self.states = snapshot, states
        if snapshot.grid_kw is not None or not snapshot.connected:
            battery_kw = sum(state.power_kw for state in snapshot.batteries.values())
            pv_kw = snapshot.pv_kw or 0.0
            net_kw = (snapshot.grid_kw or 0.0) + battery_kw
            self.net.note_move(now_s, battery_kw)
            self.net.update(now_s, net_kw)
            self.load.note_move(now_s, battery_kw + pv_kw)
            self.mean_load.update(now_s, self.load.update(now_s, net_kw + pv_kw))
            self.mean_pv.update(now_s, pv_kw)
        return changed

    def commanded(self, powers_kw: list[float]) -> None:
        self.net.note_move(self.snapshot.now_s, sum(powers_kw))
        for watch, power_kw in zip(self._watches, powers_kw, strict=True):
            watch.commanded(power_kw)

    def site_faults(self) -> list[str]:
        """What stops every battery. An island needs only the batteries' own readings."""
        snapshot, faults = self.snapshot, []
        if snapshot.connected and snapshot.grid_kw is None:
            faults.append(snapshot.faults.get("grid", "no grid reading"))
        if snapshot.connected and snapshot.pv_kw is None and self._site.control.needs_pv_reading:
            faults.append(snapshot.faults.get("pv", "no PV reading"))
        return faults

    def battery_faults(self) -> dict[str, str]:
        return {
            unit.id: watch.fault
            or self.snapshot.faults.get(f"battery/{unit.id}", f"no reading from battery {unit.id}")
            for unit, watch, state in zip(self._site.battery, self._watches, self.states, strict=True)
            if state is None
        }

    def power_limits_kw(self) -> list[tuple[float, float]]:
        units = zip(self._site.battery, self.states, strict=True)
        return [power_limits_kw(unit, state) if state else IDLE for unit, state in units]

    def ranges(self, soc_bands: list[tuple[float, float]]) -> list[Range]:
        hold_s = self._site.control.exposure_seconds
        units = zip(self._site.battery, self.states, soc_bands, strict=True)
        return [power_range(unit, state, *band, hold_s) if state else IDLE for unit, state, band in units]

    def supply(self) -> Supply:
        energy_kwh = sum(
            max(0.0, state.soc - unit.soc_hard[0]) * unit.capacity_kwh * unit.discharge_efficiency
            for unit, state in zip(self._site.battery, self.states, strict=True)
            if state
        )
        return Supply(self.net.value_kw, energy_kwh, sum(most_kw for _, most_kw in self.power_limits_kw()))

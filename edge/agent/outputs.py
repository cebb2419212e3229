"""A decision on its way out: to our own devices' topics, to third-party devices and into the record."""

import json
from collections.abc import Callable
from datetime import datetime

from edge.agent.devices import ThirdPartyDevices
from edge.agent.state import SiteState
from edge.control.decision import Decision, Mode, Setpoint
from edge.telemetry.reading import Kind
from edge.telemetry.topics import Channel, Topics

_encode = json.JSONEncoder(separators=(",", ":"), allow_nan=False).encode


def idle(state: SiteState, now_s: float, reason: str) -> Decision:
    setpoints = tuple(Setpoint(unit.id, 0.0, False, reason) for unit in state.site.battery)
    return Decision(now_s, Mode.DISABLED, setpoints, causes=(reason,))


class Outputs:
    def __init__(
        self, state: SiteState, publish: Callable[[str, str], object], devices: ThirdPartyDevices, seq: int
    ) -> None:
        self.seq = seq
        self._state, self._publish, self._devices = state, publish, devices
        self._topics = Topics(state.site.site.id)

    def send(self, decision: Decision) -> None:
        state, topics = self._state, self._topics
        valid_until_s = decision.now_s + state.site.control.setpoint_valid_seconds
        self.seq += 1
        head = {"ts": self._iso(decision.now_s), "valid_until": self._iso(valid_until_s), "seq": self.seq}
        for setpoint in decision.setpoints:
            body = {
                "power_kw": _watts(setpoint.power_kw),
                "enable": setpoint.enable,
                "reason": setpoint.reason,
            }
            if setpoint.enable and decision.grid_target_kw is not None:
                body["grid_target_kw"] = round(decision.grid_target_kw, 3) + 0.0
            self._publish(topics.of(Channel.CONTROL_BATTERY, setpoint.battery), _encode(head | body))
        if (limit := decision.pv_limit) is not None:
            for device, limit_kw in self._pv_shares_kw(limit.limit_kw, decision.now_s).items():
                body = {"enable": limit_kw is not None, "limit_kw": limit_kw, "reason": limit.reason}
                self._publish(topics.of(Channel.CONTROL_PV, device), _encode(head | body))
        for load in decision.loads:
            body = {"shed": load.shed, "reason": load.reason}
            self._publish(topics.of(Channel.CONTROL_LOAD, load.sensor), _encode(head | body))
        self._devices.send(decision, valid_until_s)

    def _pv_shares_kw(self, limit_kw: float | None, now_s: float) -> dict[str, float | None]:
        """Each unit gets what it produces now, scaled to the limit; room above that is shared evenly."""
        units = self._state.inputs.units(Kind.PV)
        if limit_kw is None or len(units) < 2:
            return dict.fromkeys(units, None if limit_kw is None else _watts(limit_kw))
        now_kw = {
            view.device: max(0.0, view.reading.fields["power_kw"]) if view.reading else 0.0
            for view in self._state.inputs.devices(now_s)
            if view.kind is Kind.PV
        }
        total_kw = sum(now_kw.values())
        if total_kw > limit_kw:
            return {device: _watts(kw * limit_kw / total_kw) for device, kw in now_kw.items()}
        return {device: _watts(kw + (limit_kw - total_kw) / len(units)) for device, kw in now_kw.items()}

    def _iso(self, ts_s: float) -> str:
        moment = datetime.fromtimestamp(ts_s, self._state.tariff.calendar.zone)
        return moment.isoformat(timespec="milliseconds")


def _watts(power_kw: float) -> float:
    """To whole watts and towards zero, so that rounding never crosses a limit."""
    return int(round(power_kw * 1000, 6)) / 1000

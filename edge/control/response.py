"""Notices a battery that does not do what it is told."""

from edge.site.model import Site
from edge.site.plant import Battery

TELLING_SHARE = 0.05  # of rated power: smaller setpoints are lost in dead bands and noise
PATIENCE_S = 30.0
FIRST_REST_S = 60.0
LONGEST_REST_S = 900.0


class ResponseWatch:
    """Disables a battery that stays wrong, and tries it again after a rest that grows."""

    def __init__(self, site: Site, unit: Battery) -> None:
        self._id = unit.id
        self._telling_kw = TELLING_SHARE * max(unit.max_charge_kw, unit.max_discharge_kw)
        self._patience_s = max(PATIENCE_S, site.control.exposure_seconds + 2 * site.control.settle_seconds)
        self._commanded_kw = 0.0
        self._wrong_for_s = 0.0
        self._checked_s: float | None = None
        self._rest_s = FIRST_REST_S
        self._resting: tuple[float, float] | None = None
        self.fault: str | None = None  # while it is disabled

    def commanded(self, power_kw: float) -> None:
        self._commanded_kw = power_kw

    def check(self, now_s: float, measured_kw: float | None) -> None:
        elapsed_s = (
            0.0 if self._checked_s is None else min(max(now_s - self._checked_s, 0.0), self._patience_s / 2)
        )
        self._checked_s = now_s
        if self._resting:
            if not self._resting[0] <= now_s < self._resting[1]:
                self._resting = self.fault = None
            return
        if measured_kw is None or abs(self._commanded_kw) <= self._telling_kw:
            return
        followed = measured_kw / self._commanded_kw
        if followed > 0.1:
            # Forgiving gradually still catches a reversed meter, which agrees now and then.
            self._wrong_for_s = max(0.0, self._wrong_for_s - elapsed_s)
            if not self._wrong_for_s and followed > 0.5:
                self._rest_s = FIRST_REST_S
            return
        self._wrong_for_s += elapsed_s
        if self._wrong_for_s < self._patience_s:
            return
        seen = f"{measured_kw:.1f} kW for a setpoint of {self._commanded_kw:.1f} kW"
        if followed < -0.3:
            self.fault = (
                f"battery {self._id} reports the opposite sign ({seen}); discharging must be positive"
            )
        else:
            self.fault = f"battery {self._id} does not follow its setpoints ({seen})"
        self._resting = (now_s, now_s + self._rest_s)
        self._rest_s = min(2 * self._rest_s, LONGEST_REST_S)
        self._wrong_for_s = 0.0

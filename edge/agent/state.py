"""What the agent's parts share. A changed site file replaces it in place, between two control cycles."""

from edge.control.controller import Controller
from edge.control.decision import Decision
from edge.forecast.result import Forecast
from edge.scheduling.plan import Plan
from edge.site.model import Site
from edge.tariff.prices import Tariff
from edge.telemetry.freshness import LiveInputs
from edge.telemetry.payloads import PayloadParser
from edge.telemetry.snapshot import Snapshot
from edge.telemetry.waveform.meters import WaveformMeters


class LiveController(Controller):
    """Without the lease it decides as in shadow mode, and so expects no battery to obey it."""

    muted = True

    @property
    def shadow(self) -> bool:
        return self.muted or self.in_shadow_mode

    @property
    def in_shadow_mode(self) -> bool:
        return super().shadow


class SiteState:
    def __init__(self, site: Site) -> None:
        self.snapshot: Snapshot | None = None
        self.decision: Decision | None = None
        self.forecast: Forecast | None = None
        self.forecast_errors: dict[str, float] = {}
        self._build(site)

    def _build(self, site: Site) -> None:
        self.site = site
        self.tariff = Tariff(site)
        self.controller = LiveController(site, self.tariff)
        self.inputs = LiveInputs(site)
        self.parser = PayloadParser(site)
        self.waveforms = WaveformMeters(site)

    def change(self, site: Site, plans: list[Plan], now_s: float) -> None:
        """Carries over peaks, operators' commands and fresh readings, so that control does not blink."""
        before = dict(vars(self))
        remembered, devices = self.controller.to_json(), self.inputs.devices(now_s)
        try:
            self._build(site)
            self.controller.restore(remembered, plans)
            self.controller.timetable.outdate()
            for view in devices:
                if view.reading is not None and view.problem is None:
                    self.inputs.take(view.reading)
                self.inputs.expect(view.kind, view.device)
        except Exception:
            vars(self).update(before)
            raise

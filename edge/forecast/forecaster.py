"""Load and PV forecasts with bands and scenarios, learned from the site's own history."""

import math
from typing import Literal

import numpy as np

from edge.forecast.baselines import LoadBaseline, PvBaseline
from edge.forecast.clock import DAY, Clock
from edge.forecast.history import LOAD, MAX_KW, PV, QUARTER_S, History, quarter_means
from edge.forecast.model import MADE_UP_ERRORS, Model, Outlook
from edge.forecast.result import Band, Forecast
from edge.site.model import Site
from edge.timebase.series import HOUR_S, SLOT_S, Floats, Profile, Series, floor_to

EXTERNAL_FRESH_S = 6 * HOUR_S
_RECENT_S = (2 * DAY + 4) * QUARTER_S


class Forecaster:
    def __init__(self, site: Site) -> None:
        self._history = History()
        wall = Clock(site.calendar(), follows_clock_changes=True)
        solar = Clock(site.calendar(), follows_clock_changes=False)
        self._models = (
            Model(LOAD, self._history, wall, LoadBaseline(wall)),
            Model(PV, self._history, solar, PvBaseline(solar, site)),
        )
        self._external: dict[int, tuple[Series, float]] = {}

    def observe(self, history: Profile) -> None:
        self._history.add(history)
        for model in self._models:
            model.history_changed(history.start_s)

    def forecast(
        self, now_s: float, horizon_s: int, load_kw: float | None = None, pv_kw: float | None = None
    ) -> Forecast:
        slot_s, quarter_s = floor_to(now_s, SLOT_S), floor_to(now_s, QUARTER_S)
        count = math.ceil((now_s + horizon_s - quarter_s) / QUARTER_S)
        done = (slot_s - quarter_s) // SLOT_S
        slots_kw = self._history.slots(quarter_s - _RECENT_S, quarter_s + QUARTER_S)
        for target, reading_kw in enumerate((load_kw, pv_kw)):
            usable = reading_kw is not None and abs(reading_kw) < MAX_KW
            slots_kw[target, done - 3 :] = reading_kw if usable else np.nan
        recent_kw = quarter_means(slots_kw)
        bands, paths = [], []
        for target, model in enumerate(self._models):
            outlook = model.outlook(quarter_s, count, recent_kw[target]) or _live(recent_kw[target], count)
            if not np.isnan(recent_kw[target, -1]):
                outlook.expected_kw[0] = outlook.paths_kw[:, 0] = recent_kw[target, -1]
            ranked = np.sort(outlook.paths_kw, axis=0)
            low, high = (
                np.minimum(ranked[5], outlook.expected_kw),
                np.maximum(ranked[-6], outlook.expected_kw),
            )
            expected, low, high = (np.repeat(kw, 3)[done:] for kw in (outlook.expected_kw, low, high))
            bands.append(Band(expected, low, high, outlook.source))
            paths.append(outlook.paths_kw)
        return Forecast(now_s, slot_s, bands[LOAD], bands[PV], paths[LOAD] - paths[PV])

    def set_external(self, target: Literal["load", "pv"], series: Series, issued_s: float) -> None:
        self._external[LOAD if target == "load" else PV] = series, issued_s

    def past_net_kw(self, start_s: int, end_s: int) -> Series:
        start_s = floor_to(start_s, QUARTER_S)
        load_kw, pv_kw = self._history.quarters(start_s, -floor_to(-end_s, QUARTER_S))
        return Series(start_s, QUARTER_S, load_kw - pv_kw)

    def errors(self) -> dict[str, float]:
        return {}


def _live(recent_kw: Floats, count: int) -> Outlook:
    known = recent_kw[recent_kw == recent_kw]
    level_kw = max(float(known[-1]), 0.0) if len(known) else 0.0
    return Outlook(
        np.full(count, level_kw), level_kw * (1 + 0.25 * MADE_UP_ERRORS[:, :count].astype(np.float64)), "live"
    )

"""A simulated campus: load and PV as a seeded function of time, so past and present always agree."""

from datetime import datetime
from typing import TypeAlias
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

from firmware_mocks.spec import SiteSpec

Floats: TypeAlias = NDArray[np.float64]

_HOUR_S = 3600
_DAY_S = 86400
_KNOT_S = 60  # values are worked out each minute, and joined by straight lines
_DEFAULT_LATITUDE = 35.0
_NOISE_KNOTS = 65_521  # a prime, so the noise at different periods never repeats together
_WEEKEND_OCCUPANCY = 0.3
_OCCUPANCY_BY_HOUR = (
    (0, 6, 8, 10, 12, 13, 14, 17, 19, 22, 24),
    (0, 0, 0.45, 0.95, 1, 0.85, 1, 0.85, 0.45, 0.1, 0),
)


class Campus:
    def __init__(self, spec: SiteSpec, seed: int = 0, peak_load_kw: float | None = None) -> None:
        self._spec = spec
        self._zone = ZoneInfo(spec.timezone)
        self._latitude = _DEFAULT_LATITUDE if spec.latitude is None else spec.latitude
        self._peak_load_kw = peak_load_kw or spec.peak_load_kw
        self._knots = np.random.default_rng(seed).standard_normal(_NOISE_KNOTS)
        self._day: tuple[int, list[float], list[float]] | None = None

    def at(self, ts_s: float) -> tuple[float, float]:
        """Load and available PV at one instant, in kW."""
        day, second = divmod(ts_s, _DAY_S)
        if self._day is None or self._day[0] != day:
            load_kw, pv_kw = self._profile(day * _DAY_S + np.arange(0.0, _DAY_S + 1, _KNOT_S))
            self._day = (int(day), load_kw.tolist(), pv_kw.tolist())
        _, load, pv = self._day
        index, part = int(second // _KNOT_S), second % _KNOT_S / _KNOT_S
        return load[index] + part * (load[index + 1] - load[index]), pv[index] + part * (
            pv[index + 1] - pv[index]
        )

    def history(self, start_s: int, end_s: int, step_s: int = 300) -> tuple[Floats, Floats]:
        """Mean load and available PV, in kW, of each step from `start_s` up to `end_s`."""
        starts_s = np.arange(start_s, end_s, step_s, dtype=np.float64)
        parts = max(1, step_s // _KNOT_S)
        load_kw, pv_kw = self._profile(
            (starts_s[:, None] + (np.arange(parts) + 0.5) * step_s / parts).ravel()
        )
        return load_kw.reshape(-1, parts).mean(axis=1), pv_kw.reshape(-1, parts).mean(axis=1)

    def _profile(self, ts_s: Floats) -> tuple[Floats, Floats]:
        local_s = ts_s + self._offsets_s(ts_s)
        hour = local_s % _DAY_S / _HOUR_S
        year_angle = 2 * np.pi * (ts_s / _DAY_S % 365.2425) / 365.2425
        overcast = 1 / (1 + np.exp(1.0 - 1.8 * self._noise(ts_s, 20 * _HOUR_S, 1)))

        summer = -np.cos(year_angle - 0.35) * np.clip(self._latitude / 35, -1, 1)
        afternoon = np.cos(2 * np.pi * (hour - 15) / 24) * (1 - 0.6 * overcast)
        outdoor_c = 15 + 11 * summer + 5 * afternoon + 3 * self._noise(ts_s, 3 * _DAY_S, 2)
        hvac = np.minimum(1.2, np.maximum(outdoor_c - 20, 0) / 12 + np.maximum(12 - outdoor_c, 0) / 18)
        weekend = (local_s // _DAY_S + 3) % 7 >= 5  # 1970 began on a Thursday
        occupancy = np.interp(hour, *_OCCUPANCY_BY_HOUR) * np.where(weekend, _WEEKEND_OCCUPANCY, 1)
        occupancy *= 1 + 0.06 * self._noise(ts_s, 9 * _HOUR_S, 3)
        share = 0.3 + 0.42 * occupancy + 0.25 * hvac * (0.25 + 0.75 * occupancy)
        share *= 1 + 0.02 * self._noise(ts_s, 2400, 4) + 0.008 * self._noise(ts_s, 180, 5)

        passing_clouds = 4 * overcast * (1 - overcast) * 0.2 * self._noise(ts_s, 900, 6)
        clearness = np.clip(1 - 0.8 * overcast + passing_clouds, 0.05, 1.05)
        sun = self._sun_height(ts_s, hour, year_angle)
        return self._peak_load_kw * share, self._spec.pv_rated_kw * 0.9 * sun**1.1 * clearness

    def _sun_height(self, ts_s: Floats, local_hour: Floats, year_angle: Floats) -> Floats:
        """The sine of the sun's elevation, and 0 at night."""
        longitude = self._spec.longitude
        solar_hour = local_hour - 0.5 if longitude is None else ts_s / _HOUR_S + longitude / 15
        declination = np.radians(-23.44) * np.cos(year_angle + 0.17)
        latitude, hour_angle = np.radians(self._latitude), np.radians(15 * (solar_hour - 12))
        height = np.sin(latitude) * np.sin(declination) + np.cos(latitude) * np.cos(declination) * np.cos(
            hour_angle
        )
        return np.asarray(np.maximum(height, 0))

    def _offsets_s(self, ts_s: Floats) -> Floats:
        hours, index = np.unique(ts_s // _HOUR_S, return_inverse=True)
        offsets = [datetime.fromtimestamp(hour * _HOUR_S, self._zone).utcoffset() for hour in hours.tolist()]
        return np.array([offset.total_seconds() if offset else 0.0 for offset in offsets])[index]

    def _noise(self, ts_s: Floats, period_s: float, stream: int) -> Floats:
        """Smooth noise of about unit size, with an independent value every `period_s`."""
        knot, part = np.divmod(ts_s / period_s, 1)
        index = knot.astype(np.int64) + stream * 9001
        weight = part * part * (3 - 2 * part)
        before, after = self._knots[index % _NOISE_KNOTS], self._knots[(index + 1) % _NOISE_KNOTS]
        return np.asarray(before + weight * (after - before))

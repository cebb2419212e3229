"""What peak the rest of a month is likely to reach anyway, judged from the days just past."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from edge.forecast.result import SCENARIO_STEP_S
from edge.planning.storage import PooledStorage, deepest_draw_kwh
from edge.tariff.prices import PeakCharge, Tariff
from edge.timebase.series import DAY_S, HOUR_S, Flags, Floats, Ints, Series

LOOK_BACK_DAYS = 42
HALF_LIFE_DAYS = 14.0
INDEPENDENT_SHARE = 0.5  # hot or dull days come in runs, so a month holds fewer chances than days
SMOOTHING = 0.3  # of the spread between days
HINDSIGHT_MARGIN = 0.0
_DAY_STEPS = DAY_S // SCENARIO_STEP_S
_LEVELS = 96


@dataclass(frozen=True, slots=True, eq=False)
class LaterPeak:
    """The distribution of the peak that the month's later days will set."""

    levels_kw: Floats
    cumulative: Floats

    @classmethod
    def none(cls) -> "LaterPeak":
        return cls(np.array([0.0, 1e-6]), np.ones(2))

    def quantile_kw(self, share: float) -> float:
        return float(np.interp(share, self.cumulative, self.levels_kw, right=self.levels_kw[-1])) * bool(
            self.cumulative[0] < 1
        )

    def expected_peak_kw(self, peak_kw: Floats) -> Floats:
        """The month's expected peak if it stands at `peak_kw` before the later days."""
        exceeds = 1 - (self.cumulative[1:] + self.cumulative[:-1]) / 2
        beyond_kw = np.append(np.cumsum((exceeds * np.diff(self.levels_kw))[::-1])[::-1], 0)
        return np.maximum(peak_kw, self.levels_kw[0]) + np.interp(peak_kw, self.levels_kw, beyond_kw)


def metered_paths_kw(net_kw: Floats, starts_s: Ints, tariff: Tariff) -> Floats:
    """Quarter-hour paths (time on axis 0) as a meter with a longer interval would see them."""
    if tariff.interval_s <= SCENARIO_STEP_S:
        return net_kw
    number = (starts_s - tariff.interval_start_s(starts_s[0])) // tariff.interval_s
    first = np.flatnonzero(np.diff(number, prepend=-1))
    counts = np.diff(np.append(first, len(starts_s)))
    return np.repeat(np.add.reduceat(net_kw, first, axis=0) / counts[:, None], counts, axis=0)


class MonthPeaks:
    """Estimates `LaterPeak` for each charge; the work is done once a day."""

    def __init__(self, past_net_kw: Callable[[int, int], Series]) -> None:
        self._past_net_kw = past_net_kw
        self._today: tuple[int, float, float] | None = None
        self._estimates: dict[tuple[str, int], LaterPeak] = {}

    def forget(self) -> None:
        self._today = None

    def later_peak(
        self, tariff: Tariff, charge: PeakCharge, month: int, now_s: float, storage: PooledStorage
    ) -> LaterPeak:
        today = (
            tariff.calendar.day_start_s(now_s),
            storage.capacity_kwh,
            round(storage.max_discharge_kw, -1),
        )
        if today != self._today:
            self._today, self._estimates = today, {}
        if (charge.name, month) not in self._estimates:
            self._estimates[charge.name, month] = self._estimate(tariff, charge, month, today[0], storage)
        return self._estimates[charge.name, month]

    def _estimate(
        self, tariff: Tariff, charge: PeakCharge, month: int, today_s: int, storage: PooledStorage
    ) -> LaterPeak:
        calendar = tariff.calendar
        first_s = max(calendar.day_start_s(today_s, days_later=1), calendar.month_start_s(month))
        later_noons_s = np.arange(
            first_s + DAY_S // 2, calendar.month_start_s(month + 1), DAY_S, dtype=np.int64
        )
        past = self._past_net_kw(today_s - LOOK_BACK_DAYS * DAY_S, today_s)
        days = (LOOK_BACK_DAYS, _DAY_STEPS)
        usable = np.isnan(past.values).reshape(days).mean(axis=1) < 0.1
        if not len(later_noons_s) or not usable.any():
            return LaterPeak.none()
        # Past days are judged by the window of the month in question, which may be another season's.
        in_window = tariff.windows(past.starts_s, as_in_month=month)[0][tariff.charges.index(charge)]
        net_kw = metered_paths_kw(np.nan_to_num(past.values)[:, None], past.starts_s, tariff)[:, 0]
        net_kw = np.where(in_window, net_kw, -np.inf).reshape(days)[usable].T
        held_kw = _lowest_daily_peaks_kw(net_kw, storage)
        shaved_kw = np.maximum(net_kw.max(axis=0), 0) - held_kw
        held_kw = held_kw + HINDSIGHT_MARGIN * shaved_kw
        past_noons_s = past.starts_s.reshape(days)[usable, _DAY_STEPS // 2]
        weights = 0.5 ** ((today_s - past_noons_s) / DAY_S / HALF_LIFE_DAYS)
        past_works, later_works = (
            _is_working_day(tariff, past_noons_s),
            _is_working_day(tariff, later_noons_s),
        )
        reach_kw = 2 * held_kw.std() + 0.1 * shaved_kw.mean() + 1e-3
        levels_kw = np.linspace(max(0.0, held_kw.min() - reach_kw), held_kw.max() + reach_kw, _LEVELS)
        cumulative = np.ones(_LEVELS)
        for works in (True, False):
            alike = past_works == works if (past_works == works).any() else np.ones(len(held_kw), dtype=bool)
            width_kw = SMOOTHING * held_kw[alike].std() + 0.01 * shaved_kw.mean() + 1e-4
            below = (1 + np.tanh((levels_kw[:, None] - held_kw[alike]) / width_kw)) / 2
            count = int((later_works == works).sum())
            chances = min(count, 1) + INDEPENDENT_SHARE * max(count - 1, 0)
            cumulative *= (below @ weights[alike] / weights[alike].sum()) ** chances
        return LaterPeak(levels_kw, cumulative / cumulative[-1])


def _is_working_day(tariff: Tariff, ts_s: Ints) -> Flags:
    local = tariff.calendar.local(ts_s)
    return (local.weekday < 5) & ~local.holiday


def _lowest_daily_peaks_kw(net_kw: Floats, storage: PooledStorage) -> Floats:
    """With hindsight and a full store at midnight, by bisection; one day a column."""
    high_kw = np.maximum(net_kw.max(axis=0), 0)
    low_kw = np.maximum(high_kw - storage.max_discharge_kw, 0)
    for _ in range(16):
        middle_kw = (low_kw + high_kw) / 2
        drawn_kwh = np.cumsum(storage.drawn_kw(net_kw - middle_kw), axis=0) * SCENARIO_STEP_S / HOUR_S
        holds = deepest_draw_kwh(drawn_kwh) <= storage.capacity_kwh
        low_kw, high_kw = np.where(holds, low_kw, middle_kw), np.where(holds, middle_kw, high_kw)
    return high_kw

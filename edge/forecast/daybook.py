"""For each past day: the typical days as they were judged that midnight, and how far off they proved."""

import numpy as np
from numpy.typing import NDArray

from edge.forecast.baselines import ALTERNATIVES, Baseline
from edge.forecast.clock import DAY, Clock
from edge.forecast.history import History
from edge.timebase.series import Floats, Ints

Singles = NDArray[np.float32]

ROWS = 368
WIDTH = 2 * DAY + 216  # a row runs from yesterday, through its own day, to 54 hours after
FIRST_ORIGIN = DAY - 4  # the earliest column that a forecast starts from

_MIN_QUARTERS = 8  # a day with less says nothing of its shape
_MAX_DEVIATION = 4.0
_HALF_LIVES = np.array([0.1, 1.5, 6.0, 24.0])  # in quarter-hours
STATES = len(_HALF_LIVES) + 1


def _kernels() -> Singles:
    """Weights by origin, state and column: fading means of what came up to the origin, and the last day's."""
    age = np.arange(FIRST_ORIGIN, 2 * DAY)[:, None, None] - np.arange(2 * DAY)
    fading = 0.5 ** np.minimum(np.abs(age) / _HALF_LIVES[:, None], 40)
    return np.where(age >= 0, np.concatenate((fading, age < DAY), axis=1), 0).astype(np.float32)


_KERNELS = _kernels()


class Daybook:
    """A ring of rows, one a day. Nothing in a row's baseline was learned from its own day or later."""

    def __init__(self, target: int, history: History, clock: Clock, baseline: Baseline) -> None:
        self._target, self._history, self._clock, self._baseline = target, history, clock, baseline
        self.today: int | None = None
        self.days = np.full(ROWS, -1, dtype=np.int64)  # the day in each row; -1 where there is none
        self.kinds = np.zeros(ROWS, dtype=np.int64)
        self.base_kw = np.zeros((ROWS, WIDTH), dtype=np.float32)
        self.scale_kw = np.ones((ROWS, WIDTH), dtype=np.float32)
        # These three are differences from the base, in units of the scale.
        self.alternatives = np.zeros((ALTERNATIVES, ROWS, WIDTH), dtype=np.float32)
        self.deviation = np.zeros((ROWS, WIDTH), dtype=np.float32)
        self.states = np.zeros((2 * DAY - FIRST_ORIGIN, ROWS, STATES), dtype=np.float32)
        self._measured: dict[int, Floats] = {}

    def turn_to(self, today: int, changed_from: int | None) -> None:
        """Brings the rows up to `today`, and reworks those from the day on which history changed."""
        stored = self._history.utc_days()
        first = today if self.today is None else min(self.today, today)
        if self.today is None or today < self.today:
            first = min(first, stored[0] - 1) if stored else first
        elif changed_from is not None:
            first = min(first, changed_from)
        self._measured = {day: kw for day, kw in self._measured.items() if day < first}
        near = {day + shift for day in stored for shift in (-1, 0, 1)}
        for day in sorted(day for day in near if first <= day < today):
            self._measure(day)
        for day in sorted(self._measured)[: -ROWS - self._baseline.lookback_days]:
            del self._measured[day]
        self.days[(self.days > first) | (self.days <= today - ROWS)] = -1
        measured = np.array(sorted(self._measured), dtype=np.int64)
        for day in range(max(first, today - ROWS + 1), today + 1):
            if (day == today or day in self._measured) and self.days[day % ROWS] != day:
                self._open(day, measured[measured < day][-self._baseline.lookback_days :])
        for day in self.days[self.days >= max(first - 3, 0)].tolist():
            self._settle(day)
        self.today = today

    def rows(self) -> Ints:
        """The rows of past days."""
        return np.flatnonzero((self.days >= 0) & (self.days != self.today))

    def note_today(self, today: int, recent_kw: Floats, origin: int) -> None:
        """Takes in yesterday's and today's readings, up to the column `origin`."""
        row = today % ROWS
        self.deviation[row, : 2 * DAY] = self._deviation(row, recent_kw)
        self.states[origin - FIRST_ORIGIN, row] = self._states(row, _KERNELS[origin - FIRST_ORIGIN])

    def _measure(self, day: int) -> None:
        start_s, end_s = self._clock.span_s(day, day + 1)
        day_kw = self._clock.arrange(
            start_s, self._history.quarters(start_s, end_s)[self._target], day, day + 1
        )
        if np.count_nonzero(day_kw == day_kw) >= _MIN_QUARTERS:
            self._measured[day] = day_kw

    def _open(self, day: int, past_days: Ints) -> None:
        if not len(past_days):
            return
        typical = self._baseline(
            day, past_days, np.array([self._measured[past] for past in past_days.tolist()])
        )
        row, before, ahead = day % ROWS, (day - 1) % ROWS, WIDTH - DAY
        self.base_kw[row, DAY:] = typical.base_kw[:ahead]
        self.scale_kw[row, DAY:] = typical.scale_kw[:ahead]
        self.alternatives[:, row, DAY:] = ((typical.alternatives_kw - typical.base_kw) / typical.scale_kw)[
            :, :ahead
        ]
        source = before if self.days[before] == day - 1 else row
        for table in (self.base_kw, self.scale_kw, self.alternatives):
            table[..., row, :DAY] = table[..., source, DAY : 2 * DAY]
        self.days[row], self.kinds[row] = day, self._clock.kind(day)

    def _settle(self, day: int) -> None:
        row, gap = day % ROWS, np.full(DAY, np.nan)
        actual_kw = np.concatenate([self._measured.get(day + shift, gap) for shift in range(-1, 4)])
        self.deviation[row] = self._deviation(row, actual_kw[:WIDTH])
        self.states[:, row] = self._states(row, _KERNELS)

    def _deviation(self, row: int, actual_kw: Floats) -> Floats:
        count = len(actual_kw)
        deviation: Floats = (actual_kw - self.base_kw[row, :count]) / self.scale_kw[row, :count]
        return deviation.clip(-2 * _MAX_DEVIATION, 2 * _MAX_DEVIATION)

    def _states(self, row: int, kernels: Singles) -> Singles:
        deviation, scale = self.deviation[row, : 2 * DAY], self.scale_kw[row, : 2 * DAY]
        known = deviation == deviation
        weight = scale * known
        total = kernels @ (np.where(known, deviation, 0).clip(-_MAX_DEVIATION, _MAX_DEVIATION) * weight)
        # The constant fades a state to zero through a gap, or through the night for PV.
        states: Singles = total / (kernels @ weight + 0.02 * scale.max())
        return states

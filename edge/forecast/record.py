"""The forecaster's own score: what it issued, against what was then measured."""

from dataclasses import dataclass

import numpy as np

from edge.forecast.clock import DAY, HOUR
from edge.forecast.history import LOAD, PV, QUARTER_S, History
from edge.timebase.calendar import Calendar
from edge.timebase.series import HOUR_S, Floats

_LATE_DATA_S = HOUR_S
_Totals = dict[str, tuple[float, int]]


@dataclass(frozen=True, slots=True, eq=False)
class _Issued:
    name: str
    start_s: int
    quantiles_kw: Floats  # by target, then expected, low and high, then quarter-hour
    step: int  # the quarter-hours that are averaged before comparing

    @property
    def end_s(self) -> int:
        return self.start_s + int(self.quantiles_kw.shape[-1]) * QUARTER_S


class Record:
    """Scores the next 2 hours of each hour's first forecast, and the day of one from its first hour."""

    def __init__(self, history: History, calendar: Calendar) -> None:
        self._history, self._calendar = history, calendar
        self._pending: list[_Issued] = []
        self._totals: _Totals = {}
        self._hour: int | None = None

    def note(self, start_s: int, quantiles_kw: list[Floats]) -> None:
        """A forecast in quarter-hours from `start_s`, for load and for PV."""
        if start_s // HOUR_S == self._hour:
            return
        self._hour = start_s // HOUR_S
        for issued in self._pending:
            if issued.end_s + _LATE_DATA_S <= start_s:
                self._score(issued, self._totals)
        # What was issued before the clock stepped back is dropped.
        self._pending = [
            issued
            for issued in self._pending
            if issued.start_s - HOUR_S < start_s < issued.end_s + _LATE_DATA_S
        ]
        both_kw = np.array(quantiles_kw)
        self._pending.append(_Issued("2h", start_s + QUARTER_S, both_kw[..., 1 : 1 + 2 * HOUR].copy(), 1))
        if both_kw.shape[-1] >= DAY and self._calendar.moment(start_s).hour == 0:
            self._pending.append(_Issued("day_ahead", start_s, both_kw[..., :DAY].copy(), HOUR))

    def figures(self) -> dict[str, float]:
        totals = dict(self._totals)
        for issued in self._pending:
            self._score(issued, totals)
        return {key: total / count for key, (total, count) in sorted(totals.items())}

    def _score(self, issued: _Issued, totals: _Totals) -> None:
        def add(key: str, values: Floats) -> None:
            if len(values):
                total, count = totals.get(key, (0.0, 0))
                totals[key] = total + float(values.sum()), count + len(values)

        actuals_kw = self._history.quarters(issued.start_s, issued.end_s)
        for target, name in ((LOAD, "load"), (PV, "pv")):
            actual_kw, (expected_kw, low_kw, high_kw) = (
                np.maximum(actuals_kw[target], 0),
                issued.quantiles_kw[target],
            )
            errors_kw = np.abs((expected_kw - actual_kw).reshape(-1, issued.step).sum(axis=1)) / issued.step
            add(f"{name}_{issued.name}_mae_kw", errors_kw[errors_kw == errors_kw])
            if issued.name == "day_ahead":
                # PV at night, and the quarter-hour that was being measured, would be hits for nothing.
                counted = (actual_kw == actual_kw) & (
                    high_kw - low_kw > 0.02 * (target == PV) * high_kw.max()
                )
                counted[0] = False
                add(f"{name}_band_coverage", 1.0 * ((low_kw <= actual_kw) & (actual_kw <= high_kw))[counted])

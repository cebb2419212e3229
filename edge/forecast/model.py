"""The forecast of one quantity, load or PV, in quarter-hours, with the error paths of earlier days."""

from dataclasses import dataclass

import numpy as np

from edge.forecast import regression
from edge.forecast.baselines import Baseline
from edge.forecast.clock import DAY, Clock
from edge.forecast.daybook import FIRST_ORIGIN, ROWS, WIDTH, Daybook, Singles
from edge.forecast.history import PV, QUARTER_S, History
from edge.forecast.result import Source
from edge.timebase.series import DAY_S, Floats, Ints

PATHS = 60
_LEARNED_DAYS = 14
_REFIT_DAYS = 14


@dataclass(frozen=True, slots=True, eq=False)
class Outlook:
    expected_kw: Floats
    paths_kw: Floats  # `PATHS` equally likely outcomes
    source: Source


def _made_up_errors() -> Singles:
    """Unit errors that wander for hours, for a site too young to have its own."""
    shocks = np.random.default_rng(0).standard_normal((PATHS // 2, WIDTH))
    for lead in range(1, WIDTH):
        shocks[:, lead] = 0.97 * shocks[:, lead - 1] + 0.243 * shocks[:, lead]
    growth = 1 - 0.7 * 0.5 ** (np.arange(WIDTH) / 6)
    return (np.stack((shocks, -shocks), axis=1).reshape(PATHS, WIDTH) * growth).astype(np.float32)


MADE_UP_ERRORS = _made_up_errors()


class Model:
    def __init__(self, target: int, history: History, clock: Clock, baseline: Baseline) -> None:
        self._target, self._clock = target, clock
        self._book = Daybook(target, history, clock, baseline)
        self._fits: dict[int, tuple[int, Singles]] = {}  # by hour: the day on which it is due again
        self._changed_from: int | None = None
        self._settled_s = 0

    def history_changed(self, start_s: int) -> None:
        if start_s < self._settled_s:
            day = start_s // DAY_S - 1
            self._changed_from = day if self._changed_from is None else min(day, self._changed_from)

    def outlook(self, start_s: int, count: int, recent_kw: Floats) -> Outlook | None:
        """`count` quarter-hours from `start_s`; `recent_kw` ends with the first. None without a past day."""
        book, past = self._book, len(recent_kw) - 1
        positions = self._clock.positions(start_s - past * QUARTER_S, past + count)
        today = int(positions[past]) // DAY
        if today != book.today or self._changed_from is not None:
            self._turn_to(today)
            self._settled_s = start_s - (past - int(np.argmax(positions >= today * DAY))) * QUARTER_S
        row = today % ROWS
        if book.days[row] != today:
            return None
        columns = np.minimum(positions[past:] - (today - 1) * DAY, WIDTH - 1)
        arranged_kw = self._clock.arrange(start_s - past * QUARTER_S, recent_kw, today - 1, today + 1)
        arranged_kw[columns[0] + 1 :] = np.nan
        known = np.flatnonzero(arranged_kw == arranged_kw)
        origin = max(int(known[-1]) if len(known) else 0, FIRST_ORIGIN)
        book.note_today(today, arranged_kw, origin)
        leads = max(int(columns.max()) - origin, 1)
        rows = self._similar_rows(today, origin)
        predicted = regression.predict(book, self._fit(today, origin), np.append(rows, row), origin, leads)
        ahead = slice(origin + 1, origin + 1 + leads)
        errors = book.deviation[rows, ahead] - predicted[:-1]
        made_up = MADE_UP_ERRORS[:, :leads] * (0.3 if self._target == PV else 0.2)
        errors = np.concatenate(
            (np.where(errors == errors, errors, made_up[: len(rows)]), made_up[len(rows) :])
        )
        scale_kw = book.scale_kw[row, ahead]
        expected_kw = book.base_kw[row, ahead] + scale_kw * predicted[-1]
        paths_kw = expected_kw + scale_kw * errors
        if self._target == PV:
            lit = book.base_kw[row, ahead] + scale_kw * book.alternatives[0, row, ahead] > 0.1 * scale_kw
            expected_kw, paths_kw = (np.minimum(kw, 1.2 * scale_kw * lit) for kw in (expected_kw, paths_kw))
        index = np.maximum(columns - origin - 1, 0)
        source: Source = "learned" if len(rows) >= _LEARNED_DAYS else "seasonal"
        return Outlook(
            np.maximum(expected_kw[index], 0, dtype=np.float64),
            np.maximum(paths_kw[:, index], 0, dtype=np.float64),
            source,
        )

    def _turn_to(self, today: int) -> None:
        before = self._book.today
        rewritten = self._changed_from is not None and self._changed_from < today - 4
        if before is None or today < before or rewritten:
            self._fits.clear()
        self._book.turn_to(today, self._changed_from)
        self._changed_from = None

    def _fit(self, today: int, origin: int) -> Singles:
        hour = origin // regression.HOUR
        if hour not in self._fits or self._fits[hour][0] <= today:
            lasts_days = min(_REFIT_DAYS, 1 + len(self._book.rows()) // 8)
            self._fits[hour] = today + lasts_days, regression.fit(self._book, today, hour)
        return self._fits[hour][1]

    def _similar_rows(self, today: int, origin: int) -> Ints:
        book, row = self._book, today % ROWS
        rows = book.rows()
        rows = rows[book.days[rows] < today - 1]
        distance = (today - book.days[rows]) / 60
        if self._target == PV:
            states = book.states[origin - FIRST_ORIGIN]
            distance += 5 * np.abs(states[rows, 2] - states[row, 2])
        else:
            distance += 3 * ((book.kinds[rows] < 5) != (book.kinds[row] < 5))
        return rows[np.argsort(distance, kind="stable")[:PATHS]]

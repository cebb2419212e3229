"""Typical days: what the coming days look like, judged at midnight from the weeks before."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from edge.forecast.clock import DAY, HOLIDAY, Clock
from edge.forecast.sun import clear_sky
from edge.site.model import Site
from edge.timebase.series import Floats, Ints

DAYS_AHEAD = 4
ALTERNATIVES = 4
TINY_KW = 1e-3


@dataclass(frozen=True, slots=True, eq=False)
class Typical:
    """Arrays over `DAYS_AHEAD` days."""

    base_kw: Floats
    scale_kw: Floats  # errors are measured in this unit, so that they carry over between days
    alternatives_kw: Floats  # other guesses, one a row, which the regression blends in as far as they help


class Baseline(Protocol):
    lookback_days: int

    def __call__(self, day: int, past_days: Ints, past_kw: Floats) -> Typical:
        """From earlier days that have data, oldest first, one a row."""


def _means(weights: Floats, past_kw: Floats) -> Floats:
    """A weighted mean day for each row of weights."""
    known = past_kw == past_kw
    means: Floats = (weights @ np.where(known, past_kw, 0.0)) / (weights @ known)
    return means


def _quantiles(weights: Floats, past_kw: Floats, level: float, width: float) -> Floats:
    """For each row of weights, the mean of the values whose weighted rank is within `width` of `level`."""
    order = np.argsort(past_kw, axis=0)
    ranked = np.take_along_axis(past_kw, order, axis=0)
    known = ranked == ranked
    rank = np.cumsum(weights[:, order] * known, axis=1)
    rank = np.clip(rank / rank[:, -1:], level - width, level + width)
    share = np.diff(rank, axis=1, prepend=level - width) / (2 * width)
    result: Floats = np.einsum("wdq,dq->wq", share, np.where(known, ranked, 0.0))
    return result


def _bridged(past_kw: Floats) -> Floats:
    """Interpolates the times of day that no day has data for."""
    seen = (past_kw == past_kw).any(axis=0)
    if seen.all():
        return past_kw
    columns = np.arange(DAY)
    bridge = np.interp(columns, columns[seen], np.nanmean(past_kw[:, seen], axis=0), period=DAY)
    return np.where(seen, past_kw, bridge)


def _smoothed(days_kw: Floats) -> Floats:
    smooth: Floats = 0.5 * days_kw + 0.25 * (np.roll(days_kw, 1, axis=-1) + np.roll(days_kw, -1, axis=-1))
    return smooth


class LoadBaseline:
    lookback_days = 56

    def __init__(self, clock: Clock) -> None:
        self._clock = clock

    def __call__(self, day: int, past_days: Ints, past_kw: Floats) -> Typical:
        past_kw = _bridged(past_kw)
        kinds = np.array([self._clock.kind(past) for past in past_days.tolist()])
        coming = np.array([self._clock.kind(day + ahead) for ahead in range(DAYS_AHEAD)])[:, None]
        age = (past_days[-1] - past_days).astype(np.float64)
        same = (coming == kinds) | ((coming == HOLIDAY) & (kinds == 6))
        alike = np.where(
            same, 1.0, np.where((coming < 5) == (kinds < 5), np.where(coming < 5, 0.7, 0.2), 1e-3)
        )
        base = _quantiles(alike * 0.5 ** (age / 10), past_kw, 0.5, 0.25)
        alternatives = (
            _quantiles((same + 0.01 * alike) * 0.5 ** (age / 21), past_kw, 0.5, 0.25),
            _means(alike**2 * 0.5 ** (age / 2), past_kw),
            _means(alike * 0.5 ** (age / 30), past_kw),
            _smoothed(_smoothed(base)),
        )
        level = max(float(np.abs(base).mean()), 0.3 * float(np.nanmean(np.abs(past_kw))), TINY_KW)
        scale = 0.5 * level + 0.5 * np.abs(_smoothed(base))
        return Typical(base.ravel(), scale.ravel(), np.reshape(alternatives, (ALTERNATIVES, -1)))


class PvBaseline:
    lookback_days = 40

    def __init__(self, clock: Clock, site: Site) -> None:
        self._offset_s = clock.standard_offset_s
        self._place = site.site

    def __call__(self, day: int, past_days: Ints, past_kw: Floats) -> Typical:
        past_kw = _bridged(np.maximum(past_kw, 0.0))
        season = np.ones((DAYS_AHEAD, DAY))
        if self._place.latitude is not None and self._place.longitude is not None:
            days = np.concatenate((past_days, day + np.arange(DAYS_AHEAD)))
            sun = clear_sky(days, self._place.latitude, self._place.longitude, self._offset_s) + 0.05
            past_kw, season = past_kw / sun[:-DAYS_AHEAD], sun[-DAYS_AHEAD:]
        age = (past_days[-1] - past_days).astype(np.float64)[None]
        envelope = _smoothed(_quantiles(0.5 ** (age / 15), past_kw, 0.9, 0.07))
        base = _smoothed(_quantiles(0.5 ** (age / 15), past_kw, 0.5, 0.2))
        alternatives = (
            envelope,
            _smoothed(_means(0.5 ** (age / 3), past_kw)),
            _smoothed(_means(0.5 ** (age / 30), past_kw)),
            _quantiles(0.5 ** (age / 4), past_kw, 0.65, 0.2),
        )
        scale = envelope * season
        scale = scale + max(0.01 * float(scale.max()), TINY_KW)
        return Typical(
            (base * season).ravel(),
            scale.ravel(),
            np.reshape(alternatives * season[None], (ALTERNATIVES, -1)),
        )

"""Local time at a site: days of 23 to 25 hours, months and holidays."""

from collections.abc import Iterable
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta
from functools import lru_cache
from zoneinfo import ZoneInfo

import numpy as np

from edge.timebase.series import DAY_S, Flags, Floats, Ints

_EPOCH = date(1970, 1, 1)
_EPOCH_WEEKDAY = 3
_OFFSET_STEP_S = 900  # every zone changes its clocks on a quarter of an hour


@dataclass(frozen=True, slots=True, eq=False)
class LocalTimes:
    """Calendar fields for an array of instants."""

    day: Ints  # local days since 1970-01-01
    second: Ints  # on the wall clock, since midnight
    weekday: Ints  # Monday is 0
    month: Ints  # months since January 1970, so `month % 12` is 0 in January
    holiday: Flags


def month_name(month: int) -> str:
    """A month since January 1970, written like 2025-03."""
    return f"{_EPOCH.year + month // 12}-{month % 12 + 1:02}"


@lru_cache(maxsize=64)
def public_holidays(region: str, year: int) -> frozenset[date]:
    """Holidays of a country ("US") or subdivision ("US-CA"); NotImplementedError if unknown."""
    import holidays

    country, _, subdivision = region.partition("-")
    return frozenset(holidays.country_holidays(country, subdiv=subdivision or None, years=year))


@lru_cache(maxsize=4096)
def _offsets_s(zone: ZoneInfo, utc_day: int) -> tuple[int, ...]:
    """The zone's offset through one UTC day: one value, or one a quarter-hour when it changes."""

    def offset_s(second: int) -> int:
        offset = datetime.fromtimestamp(utc_day * DAY_S + second, zone).utcoffset()
        return int(offset.total_seconds()) if offset else 0

    if offset_s(0) == offset_s(DAY_S - 1):
        return (offset_s(0),)
    return tuple(offset_s(second) for second in range(0, DAY_S, _OFFSET_STEP_S))


class Calendar:
    def __init__(self, timezone: str, region: str | None = None, extra_holidays: Iterable[date] = ()) -> None:
        self.zone = ZoneInfo(timezone)
        self._region = region
        self._extra_holidays = frozenset(extra_holidays)

    def moment(self, ts_s: float) -> datetime:
        return datetime.fromtimestamp(ts_s, self.zone)

    def iso(self, ts_s: float) -> str:
        return self.moment(ts_s).isoformat(timespec="seconds")

    def midnight_s(self, day: date) -> int:
        return int(datetime.combine(day, time(), self.zone).timestamp())

    def day_start_s(self, ts_s: float, days_later: int = 0) -> int:
        return self.midnight_s(self.moment(ts_s).date() + timedelta(days=days_later))

    def hour_start_s(self, ts_s: float) -> int:
        moment = self.moment(int(ts_s))
        return int(ts_s) - moment.minute * 60 - moment.second

    def month_of(self, ts_s: float) -> int:
        """Months since January 1970."""
        moment = self.moment(ts_s)
        return (moment.year - _EPOCH.year) * 12 + moment.month - 1

    def month_start_s(self, month: int) -> int:
        return self.midnight_s(date(_EPOCH.year + month // 12, month % 12 + 1, 1))

    def is_holiday(self, day: date) -> bool:
        if day in self._extra_holidays:
            return True
        return self._region is not None and day in public_holidays(self._region, day.year)

    def local(self, ts_s: Floats | Ints) -> LocalTimes:
        utc_s = np.floor(ts_s).astype(np.int64)
        utc_days, day_index = np.unique(utc_s // DAY_S, return_inverse=True)
        offsets_s = np.empty((len(utc_days), DAY_S // _OFFSET_STEP_S), dtype=np.int64)
        for row, utc_day in enumerate(utc_days.tolist()):
            offsets_s[row] = _offsets_s(self.zone, utc_day)
        day, second = np.divmod(utc_s + offsets_s[day_index, utc_s % DAY_S // _OFFSET_STEP_S], DAY_S)
        days, index = np.unique(day, return_inverse=True)
        holiday = np.array([self.is_holiday(_EPOCH + timedelta(days=n)) for n in days.tolist()], dtype=bool)
        month = days.astype("datetime64[D]").astype("datetime64[M]").astype(np.int64)
        return LocalTimes(day, second, (day + _EPOCH_WEEKDAY) % 7, month[index], holiday[index])

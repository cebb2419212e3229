"""The [tariff] section: when each price and charge applies."""

import re
from pathlib import Path
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import AfterValidator, Field, model_validator

from edge.site.base import Charge, Fraction, Label, Price, Section
from edge.timebase.series import Flags, Ints

DAY_MINUTES = 1440
HOLIDAY = 7
DAY_NAMES = ("mon", "tue", "wed", "thu", "fri", "sat", "sun", "holiday")
DayName = Literal["mon", "tue", "wed", "thu", "fri", "sat", "sun", "holiday", "weekday", "weekend"]
_DAY_TYPES = {name: [n] for n, name in enumerate(DAY_NAMES)} | {"weekday": [0, 1, 2, 3, 4], "weekend": [5, 6]}


def clock_minute(text: str) -> int:
    match = re.fullmatch(r"\s*(\d{1,2}):([0-5]\d)\s*", text)
    minute = int(match[1]) * 60 + int(match[2]) if match else -1
    if not 0 <= minute <= DAY_MINUTES:
        raise ValueError(f'{text!r} is not a time of day; write it like "16:00"')
    return minute


def _minute_range(text: str) -> tuple[int, int]:
    ends = re.split("[-\u2013\u2014]", text)
    if len(ends) != 2:
        raise ValueError(f'{text!r} is not a range of hours; write it like "16:00-21:00"')
    start, end = map(clock_minute, ends)
    if start == end:
        raise ValueError(f'{text!r} is empty; write "00:00-24:00" for the whole day')
    if start % 5 or end % 5:
        raise ValueError(f"{text!r} must start and end on a multiple of 5 minutes")
    return start, end


HourRange = Annotated[str, AfterValidator(lambda text: _minute_range(text) and text)]
ClockTime = Annotated[str, AfterValidator(lambda text: (clock_minute(text), text)[1])]


class Window(Section):
    """Local times at which a rule applies. A key that is left out means always."""

    hours: tuple[HourRange, ...] = Field(default=(), max_length=288)
    days: tuple[DayName, ...] = ()
    months: tuple[Annotated[int, Field(ge=1, le=12)], ...] = ()

    def mask(self) -> Flags:
        """Whether it applies, by month, day type (Monday to Sunday, holiday) and minute."""
        minutes = np.full(DAY_MINUTES, not self.hours)
        for start, end in map(_minute_range, self.hours):
            minutes[np.arange(start, end if end > start else end + DAY_MINUTES) % DAY_MINUTES] = True
        days = np.full(len(DAY_NAMES), not self.days)
        days[[n for name in self.days for n in _DAY_TYPES[name]]] = True
        months = np.full(12, not self.months)
        months[[month - 1 for month in self.months]] = True
        return np.asarray(months[:, None, None] & days[None, :, None] & minutes)


class EnergyRate(Window):
    price: Price
    export_price: Price | None = None


class DemandCharge(Window):
    """Billed on the month's highest mean import over a meter interval inside the window."""

    price_per_kw: Charge
    name: Label | None = None
    ratchet_fraction: Fraction = 0  # bill at least this share of the highest earlier month
    ratchet_months: int = Field(default=11, ge=1, le=36)


class TariffSection(Section):
    currency: str = Field(default="USD", min_length=1, max_length=8)
    export_price: Price | Literal["import"] = 0.0
    energy: tuple[EnergyRate, ...] = Field(default=(), max_length=400)
    demand: tuple[DemandCharge, ...] = Field(default=(), max_length=36)
    demand_interval_minutes: Literal[5, 10, 15, 20, 30, 60] = 15
    contracted_surcharge_per_kw: Charge = 0  # on the month's peak above grid.contracted_kw
    fixed_per_month: Charge = 0
    urdb_file: Path | None = None
    price_file: Path | None = None
    price_column: str | None = None
    price_unit: str | None = None
    export_price_file: Path | None = None
    export_price_column: str | None = None
    price_timezone: str | None = None  # of price files without offsets, if it is not the site's
    prices_from_mqtt: bool = False
    price_adder: Price = 0  # fees and taxes on top of an import price series
    prices_published_at: ClockTime | None = None  # backtests hide tomorrow's series until then

    @property
    def has_price_series(self) -> bool:
        return self.price_file is not None or self.prices_from_mqtt

    @property
    def names_holidays(self) -> bool:
        """Holidays are ordinary days until some rule names them."""
        return any("holiday" in rule.days for rule in (*self.energy, *self.demand))

    def energy_rule_index(self) -> Ints:
        """The first matching energy rule for each cell of `Window.mask`, or -1."""
        index = np.full((12, len(DAY_NAMES), DAY_MINUTES), -1, dtype=np.int16)
        for number, rule in reversed(list(enumerate(self.energy))):
            index[rule.mask()] = number
        return index  # type: ignore[return-value]

    @model_validator(mode="after")
    def _every_minute_has_a_price(self) -> Self:
        if not self.energy:
            if self.has_price_series or self.urdb_file:
                return self
            raise ValueError("no prices: add [[tariff.energy]], price_file, prices_from_mqtt or urdb_file")
        index = self.energy_rule_index()[:, : HOLIDAY + self.names_holidays]
        if (index < 0).any():
            month, day, minute = np.argwhere(index < 0)[0]
            raise ValueError(
                f"no energy price at {minute // 60:02}:{minute % 60:02} ({DAY_NAMES[day]}, month "
                f"{month + 1}); add a [[tariff.energy]] that covers it"
            )
        for number in set(range(len(self.energy))) - set(np.flatnonzero(np.bincount(index.ravel())).tolist()):
            raise ValueError(
                f"[[tariff.energy]] number {number + 1} never applies, because the first rule that "
                "matches wins; move it up or remove it"
            )
        return self

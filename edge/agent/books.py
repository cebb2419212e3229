"""This month's bill and saving, and the peaks that the store's history shows."""

from dataclasses import dataclass

import numpy as np

from edge.site.model import Site
from edge.storage.history import Operation
from edge.storage.store import Store
from edge.tariff.bill import Bill, Peaks, compute_bill, monthly_peaks
from edge.tariff.prices import MissingPriceError, Tariff
from edge.timebase.series import SLOT_S, Floats, Series, floor_to


@dataclass(frozen=True, slots=True)
class Costs:
    """Over the part of the month that the agent measured."""

    bill: Bill
    without_battery: Bill
    peak_kw: float
    peak_without_battery_kw: float

    @property
    def saving(self) -> float:
        return self.without_battery.total - self.bill.total


@dataclass(frozen=True, slots=True)
class Books:
    month: int  # since January 1970
    until_s: int
    peaks: Peaks  # measured where the agent ran, and else from imported history
    costs: Costs | None  # None before the first slot, and while a price is missing


class Bookkeeper:
    def __init__(self, site: Site) -> None:
        self._wear = {unit.id: unit.wear_cost_per_kwh for unit in site.battery}
        self._closed: dict[int, tuple[Peaks, Peaks]] = {}  # past months: as metered, and without a battery

    def changed(self, month: int) -> None:
        self._closed = {known: peaks for known, peaks in self._closed.items() if known < month}

    def books(self, store: Store, tariff: Tariff, now_s: float) -> Books:
        calendar, until_s = tariff.calendar, floor_to(now_s, SLOT_S)
        month = calendar.month_of(now_s)
        back = max((c.ratchet_months if c.ratchet_fraction else 1 for c in tariff.charges), default=0)
        self._closed = {
            past: self._closed.get(past) or _closed_month(store, tariff, past)
            for past in range(max(0, month - back), month)
        }
        start_s = calendar.month_start_s(month)
        measured = store.operation(start_s, until_s)
        grid_kw, bare_kw, imported_kw = _grid_kw(store, measured, until_s)
        metered = [peaks for peaks, _ in self._closed.values()]
        bare = [peaks for _, peaks in self._closed.values()]
        # A peak from before the agent ran is on both bills alike.
        before = _peaks(tariff, start_s, np.where(np.isnan(measured.import_kw), imported_kw, np.nan))
        peaks = _merged(*metered, before, _peaks(tariff, start_s, measured.import_kw))
        if np.isnan(grid_kw).all():
            return Books(month, until_s, peaks, None)
        wear = sum(
            self._wear.get(name, 0.0) * float(np.nansum(unit.discharge_kwh))
            for name, unit in measured.batteries.items()
        )
        first = int(np.isnan(grid_kw).argmin())
        grid, without = (Series(start_s + first * SLOT_S, SLOT_S, kw[first:]) for kw in (grid_kw, bare_kw))
        try:
            costs = Costs(
                compute_bill(tariff, grid, wear, _merged(*metered, before)),
                compute_bill(tariff, without, 0.0, _merged(*bare, before)),
                _highest_kw(tariff, grid),
                _highest_kw(tariff, without),
            )
        except MissingPriceError:
            return Books(month, until_s, peaks, None)
        return Books(month, until_s, peaks, costs)


def _grid_kw(store: Store, measured: Operation, end_s: int) -> tuple[Floats, Floats, Floats]:
    """As measured and without a battery, with the same gaps; and load less PV, imported history included."""
    history = store.history(measured.start_s, end_s)
    grid_kw, bare_kw = measured.import_kw - measured.export_kw, measured.load_kw - measured.pv_kw
    gap = np.isnan(grid_kw + bare_kw)
    return np.where(gap, np.nan, grid_kw), np.where(gap, np.nan, bare_kw), history.load_kw - history.pv_kw


def _closed_month(store: Store, tariff: Tariff, month: int) -> tuple[Peaks, Peaks]:
    start_s, end_s = (tariff.calendar.month_start_s(each) for each in (month, month + 1))
    measured = store.operation(start_s, end_s)
    net_kw = _grid_kw(store, measured, end_s)[2]
    metered_kw = np.where(np.isnan(measured.import_kw), net_kw, measured.import_kw)
    return _peaks(tariff, start_s, metered_kw), _peaks(tariff, start_s, net_kw)


def _peaks(tariff: Tariff, start_s: int, grid_kw: Floats) -> Peaks:
    """A gap counts as no import, as in the controller: a peak believed too high would be given away."""
    if np.isnan(grid_kw).all():
        return {}
    padded_kw = np.append(np.nan_to_num(grid_kw), np.zeros(tariff.interval_s // SLOT_S))
    peaks = monthly_peaks(tariff, Series(start_s, SLOT_S, padded_kw))
    return {name: {month: kw for month, kw in known.items() if kw > 0} for name, known in peaks.items()}


def _merged(*all_peaks: Peaks) -> Peaks:
    merged: dict[str, dict[int, float]] = {}
    for peaks in all_peaks:
        for name, by_month in peaks.items():
            known = merged.setdefault(name, {})
            known.update({month: max(kw, known.get(month, 0.0)) for month, kw in by_month.items()})
    return merged


def _highest_kw(tariff: Tariff, grid_kw: Series) -> float:
    first_s = tariff.interval_start_s(grid_kw.start_s)
    edges_s = np.arange(first_s, grid_kw.end_s + tariff.interval_s, tariff.interval_s, dtype=np.int64)
    imports = Series(grid_kw.start_s, SLOT_S, np.maximum(grid_kw.values, 0))
    return float(np.nanmax(imports.means(edges_s, min_coverage=0)))

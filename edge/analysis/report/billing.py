"""A measured period's prices, and its bill with and without the batteries."""

from dataclasses import dataclass

import numpy as np

from edge.analysis.report.period import Measured
from edge.site.model import Site
from edge.storage.store import Side, Store
from edge.tariff.bill import Bill, Peaks, compute_bill, monthly_peaks
from edge.tariff.prices import Tariff
from edge.timebase.series import SLOT_S, Flags, Floats, Series


@dataclass(frozen=True, slots=True, eq=False)
class Pricing:
    tariff: Tariff  # has a price for every slot of the period; 0 where `unpriced`
    by_rule: Flags  # the series has no price, and a time-of-use rule stands in
    unpriced: Flags


@dataclass(frozen=True, slots=True)
class Bills:
    controlled: Bill
    without_battery: Bill
    outside_peak_counts: bool  # a peak from outside the measured time raises a charge


def read_pricing(site: Site, from_files: Tariff, store: Store, start_s: int, end_s: int) -> Pricing:
    """As in the agent, stored prices lie over those of the files. Unlike a plan, a bill guesses no price."""
    nowhere = np.zeros((end_s - start_s) // SLOT_S, dtype=bool)
    if not site.tariff.has_price_series:
        return Pricing(from_files, nowhere, nowhere)

    def merged(side: Side, from_file: Series | None) -> Floats:
        prices = np.full(len(nowhere), np.nan)
        for series in filter(None, (from_file, store.prices(side, start_s, end_s))):
            layer = series.window(start_s, end_s, SLOT_S).values
            prices = np.where(np.isnan(layer), prices, layer)
        return prices

    buy, sell = merged("import", from_files.import_series), merged("export", from_files.export_series)
    missing, has_rules = np.isnan(buy), bool(site.tariff.energy)
    tariff = from_files.with_series(
        Series(start_s, SLOT_S, buy if has_rules else np.nan_to_num(buy)), Series(start_s, SLOT_S, sell)
    )
    return Pricing(tariff, missing, nowhere) if has_rules else Pricing(tariff, nowhere, missing)


def compute_bills(site: Site, pricing: Pricing, store: Store, measured: Measured) -> Bills | None:
    """None where no measured slot has a price."""
    tariff, billed = pricing.tariff, measured.known & ~pricing.unpriced
    if not billed.any():
        return None
    wear_cost = sum(
        unit.wear_cost_per_kwh * float(np.nansum(record.discharge_kwh[billed]))
        for unit in site.battery
        if (record := measured.stored.batteries.get(unit.id))
    )
    grid, bare = (
        measured.series(np.where(billed, kw, np.nan)) for kw in (measured.grid_kw, measured.bare_grid_kw)
    )
    peaks, bare_peaks = _outside_peaks(tariff, store, grid)
    bills = compute_bill(tariff, grid, wear_cost, peaks), compute_bill(tariff, bare, 0.0, bare_peaks)
    alone = compute_bill(tariff, grid, wear_cost).total + compute_bill(tariff, bare).total
    return Bills(*bills, sum(bill.total for bill in bills) > alone + 0.005)


def _outside_peaks(tariff: Tariff, store: Store, billed: Series) -> tuple[Peaks, Peaks]:
    """As metered and without a battery: from earlier in the month, the ratchet's months, and the gaps.

    Where only one of the two is known, such as before the agent ran, it is on both bills alike.
    """
    if not tariff.charges:
        return {}, {}
    calendar = tariff.calendar
    months_back = max(charge.ratchet_months if charge.ratchet_fraction else 0 for charge in tariff.charges)
    start_s = calendar.month_start_s(max(0, calendar.month_of(billed.start_s) - months_back))
    stored, history = store.operation(start_s, billed.end_s), store.history(start_s, billed.end_s)
    metered_kw, net_kw = stored.import_kw - stored.export_kw, history.load_kw - history.pv_kw
    outside = np.isnan(billed.window(start_s, billed.end_s).values)

    def peaks(own_kw: Floats, other_kw: Floats) -> Peaks:
        # Unknown time counts as no import, so that a scrap of an interval cannot make a peak.
        grid_kw = np.nan_to_num(np.where(np.isnan(own_kw), other_kw, own_kw)) * outside
        return monthly_peaks(tariff, Series(start_s, SLOT_S, grid_kw))

    return peaks(metered_kw, net_kw), peaks(net_kw, metered_kw)

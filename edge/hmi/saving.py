"""This month's bill so far, beside the same site without its batteries. It blocks on the store."""

import numpy as np

from edge.hmi.documents import Document, number
from edge.hmi.source import Archive, Live
from edge.tariff.bill import Bill, Peaks, compute_bill, monthly_peaks
from edge.tariff.prices import MissingPriceError
from edge.timebase.calendar import month_name
from edge.timebase.series import HOUR_S, SLOT_S, Floats, Series, floor_to

_SAME_PEAK = 1.05  # the controller and the store average the same readings a little differently


def saving_document(live: Live, store: Archive) -> Document:
    calendar = live.tariff.calendar
    month = calendar.month_of(live.now_s)
    heading = {"month": month_name(month), "currency": live.site.tariff.currency}
    measured = store.operation(calendar.month_start_s(month), floor_to(live.now_s, SLOT_S))
    grid_kw = measured.import_kw - measured.export_kw
    known = np.isfinite(grid_kw + measured.load_kw + measured.pv_kw)
    if not known.any():
        return heading | {"saving": None, "problem": "nothing has been measured yet this month"}
    span = slice(int(known.argmax()), len(known) - int(known[::-1].argmax()))
    start_s = measured.start_s + span.start * SLOT_S

    def series(values: Floats) -> Series:
        return Series(start_s, SLOT_S, np.where(known, values, np.nan)[span])

    actual = series(grid_kw)
    wear = sum(
        unit.wear_cost_per_kwh * float(np.nansum(measured.batteries[unit.id].discharge_kwh[known]))
        for unit in live.site.battery
        if unit.id in measured.batteries
    )
    try:
        bare = _without_battery(live, series(measured.load_kw), series(measured.pv_kw))
        earlier = _earlier_peaks(live, actual, month)
        bill = compute_bill(live.tariff, actual, wear, earlier)
        bare_bill = compute_bill(live.tariff, bare, 0.0, earlier)
    except MissingPriceError as error:
        return heading | {"saving": None, "problem": str(error)}
    return heading | {
        "saving": number(bare_bill.total - bill.total),
        "problem": None,
        "from": calendar.iso(start_s),
        "until": calendar.iso(actual.end_s),
        "measured_hours": number(known.sum() * SLOT_S / HOUR_S),
        "with_battery": _describe(live, bill, actual),
        "without_battery": _describe(live, bare_bill, bare),
    }


def _without_battery(live: Live, load: Series, pv: Series) -> Series:
    """PV would still be curtailed, where it can be, at the export limit and at negative prices."""
    grid_kw, limit_kw = load.values - pv.values, live.site.grid.export_limit_kw
    if live.site.pv.curtailable:
        export_price = live.tariff.rates(np.append(load.starts_s, load.end_s)).export_price
        allowed_kw = np.where(export_price < 0, 0.0, np.inf if limit_kw is None else limit_kw)
        grid_kw = grid_kw + np.clip(-grid_kw - allowed_kw, 0, np.maximum(pv.values, 0))
    return Series(load.start_s, SLOT_S, grid_kw)


def _earlier_peaks(live: Live, actual: Series, month: int) -> Peaks:
    """Peaks from outside the measured time bind both bills alike."""
    measured = monthly_peaks(live.tariff, actual)
    return {
        name: {
            at: peak_kw
            for at, peak_kw in by_month.items()
            if at < month or peak_kw > _SAME_PEAK * measured.get(name, {}).get(month, 0.0)
        }
        for name, by_month in live.peaks.items()
    }


def _describe(live: Live, bill: Bill, grid: Series) -> Document:
    interval_s = live.tariff.interval_s
    edges_s = np.arange(live.tariff.interval_start_s(grid.start_s), grid.end_s + interval_s, interval_s)
    imports = Series(grid.start_s, SLOT_S, np.maximum(grid.values, 0))
    return {
        "cost": number(bill.total),
        "components": {name: number(cost) for name, cost in bill.components.items()},
        "import_kwh": number(bill.import_kwh),
        "export_kwh": number(bill.export_kwh),
        "peak_kw": number(np.nanmax(imports.means(edges_s, min_coverage=0))),
    }

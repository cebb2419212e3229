"""The queries behind the store's series: history, prices and forecasts."""

import json
import math
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import islice
from sqlite3 import Connection

import numpy as np

from edge.timebase.series import SLOT_S, Floats, Profile, Series, floor_to

LOAD = "coalesce(load_kw, imported_load_kw)"
PV = "coalesce(pv_kw, imported_pv_kw)"


@dataclass(frozen=True, slots=True, eq=False)
class BatteryHistory:
    charge_kwh: Floats
    discharge_kwh: Floats
    soc: Floats  # the slot's last reading


@dataclass(frozen=True, slots=True, eq=False)
class Operation:
    """What the agent measured, in 5-minute slots. NaN is a gap; imported history is left out."""

    start_s: int
    load_kw: Floats
    pv_kw: Floats  # available, so before curtailment
    curtailed_kw: Floats
    import_kw: Floats
    export_kw: Floats
    batteries: dict[str, BatteryHistory]
    mode_seconds: dict[str, Floats]


@dataclass(frozen=True, slots=True, eq=False)
class IssuedForecast:
    """Forecasts as they were issued, in 5-minute slots; NaN where there was none."""

    start_s: int
    expected_kw: Floats
    low_kw: Floats
    high_kw: Floats


def slot_span(start_s: float, end_s: float) -> tuple[int, int]:
    """The first slot's start, and the number of slots that touch the period."""
    first_s = floor_to(start_s, SLOT_S)
    return first_s, max(0, math.ceil((end_s - first_s) / SLOT_S))


def fill(columns: Floats, first_s: int, rows: Iterable[tuple[float | None, ...]]) -> None:
    """Put rows of (slot start, values...) into `columns`, a few at a time to keep memory flat."""
    remaining = iter(rows)
    while some := list(islice(remaining, 1024)):
        table = np.array(some, dtype=np.float64).T
        columns[:, (table[0].astype(np.int64) - first_s) // SLOT_S] = table[1:]


def import_slots(db: Connection, profile: Profile) -> int:
    rows = zip(profile.load.starts_s.tolist(), profile.load_kw.tolist(), profile.pv_kw.tolist(), strict=True)
    # SQLite stores NaN as NULL, so a gap in a later import keeps the earlier value.
    return db.executemany(
        "INSERT INTO slots (start_s, imported_load_kw, imported_pv_kw) VALUES (?, ?, ?) ON CONFLICT DO "
        "UPDATE SET imported_load_kw = coalesce(excluded.imported_load_kw, imported_load_kw), "
        "imported_pv_kw = coalesce(excluded.imported_pv_kw, imported_pv_kw)",
        (row for row in rows if math.isfinite(row[1]) or math.isfinite(row[2])),
    ).rowcount


def read_operation(db: Connection | None, first_s: int, count: int) -> Operation:
    columns = np.full((5, count), np.nan)
    batteries: dict[str, Floats] = {}
    modes: dict[str, Floats] = {}
    query = (
        "SELECT batteries, modes, start_s, load_kw, pv_kw, curtailed_kw, import_kw, export_kw FROM slots "
        "WHERE live AND start_s >= ? AND start_s < ?"
    )
    for row in db.execute(query, (first_s, first_s + count * SLOT_S)) if db else ():
        index = (row[2] - first_s) // SLOT_S
        columns[:, index] = row[3:]
        for name, values in json.loads(row[0]).items():
            if name not in batteries:
                batteries[name] = np.full((3, count), np.nan)
            batteries[name][:, index] = values
        for name, seconds in json.loads(row[1]).items():
            if name not in modes:
                modes[name] = np.zeros(count)
            modes[name][index] = seconds
    load, pv, curtailed, imported, exported = columns
    by_id = {name: BatteryHistory(*values) for name, values in batteries.items()}
    return Operation(first_s, load, pv, curtailed, imported, exported, by_id, modes)


def write_prices(db: Connection, side: str, series: Series) -> int:
    """Each price replaces whatever covered its interval; older ones that reach beyond it are cut."""
    known = np.concatenate(([False], np.isfinite(series.values), [False]))
    for first, last in np.flatnonzero(np.diff(known)).reshape(-1, 2).tolist():
        start_s, end_s = series.start_s + first * series.step_s, series.start_s + last * series.step_s
        for cut_s in (start_s, end_s):
            row = _price_before(db, side, cut_s)
            if row is not None and row[1] > cut_s:
                halves = [(side, row[0], cut_s, row[2]), (side, cut_s, row[1], row[2])]
                db.executemany("REPLACE INTO prices VALUES (?, ?, ?, ?)", halves)
        db.execute(
            "DELETE FROM prices WHERE side = ? AND start_s >= ? AND start_s < ?", (side, start_s, end_s)
        )
        starts_s = range(start_s, end_s, series.step_s)
        db.executemany(
            "INSERT INTO prices VALUES (?, ?, ?, ?)",
            (
                (side, at_s, at_s + series.step_s, float(price))
                for at_s, price in zip(starts_s, series.values[first:last], strict=True)
            ),
        )
    return int(known.sum())


def read_prices(db: Connection, side: str, start_s: float, end_s: float) -> Series | None:
    before = _price_before(db, side, start_s)
    cursor = db.execute(
        "SELECT start_s, end_s, price FROM prices WHERE side = ? AND start_s >= ? AND start_s < ? "
        "ORDER BY start_s",
        (side, before[0] if before and before[1] > start_s else start_s, end_s),
    )
    rows = np.fromiter(cursor, dtype=[("start", np.int64), ("end", np.int64), ("price", np.float64)])
    if not len(rows):
        return None
    first_s = int(rows["start"][0])
    step_s = int(np.gcd.reduce(np.concatenate((rows["start"], rows["end"])) - first_s))
    starts_s = np.arange(first_s, rows["end"][-1], step_s)
    index = np.searchsorted(rows["start"], starts_s, side="right") - 1
    return Series(first_s, step_s, np.where(starts_s < rows["end"][index], rows["price"][index], np.nan))


def _price_before(db: Connection, side: str, ts_s: float) -> tuple[int, int, float] | None:
    query = "SELECT start_s, end_s, price FROM prices WHERE side = ? AND start_s < ? ORDER BY 1 DESC LIMIT 1"
    row: tuple[int, int, float] | None = db.execute(query, (side, ts_s)).fetchone()
    return row

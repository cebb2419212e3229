"""The site's own history and state, in `store.db`."""

import contextlib
import json
import math
import secrets
import sqlite3
import threading
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal, Self, TypeAlias

import numpy as np

from edge.errors import InputError
from edge.forecast.result import Band
from edge.storage import history, ownership
from edge.storage.database import Access, Database
from edge.storage.history import IssuedForecast, Operation, slot_span
from edge.storage.rollup import LATE_LIMIT_S
from edge.storage.schema import STORE
from edge.timebase.series import DAY_S, HOUR_S, SLOT_S, Profile, Series, floor_to

Side: TypeAlias = Literal["import", "export"]
Target: TypeAlias = Literal["load", "pv"]
Horizon: TypeAlias = Literal["day_ahead", "two_hour"]
PlanKind: TypeAlias = Literal["day_ahead", "latest"]

MAX_AUDIT_ENTRIES = 100_000
_IMPORT_CHUNK_S = 30 * DAY_S  # a transaction each, so that a running agent never waits long
_MAX_UNSAVED_AUDIT = 1000


class Store:
    """Safe to share between threads. Calls block on the disk, so keep them off the event loop.

    The agent opens it as `owner`: then a failing disk or a damaged file raises nothing, but shows in
    `alarms`, while reads come back empty and writes return False or 0. Anyone else gets an InputError.
    """

    def __init__(self, folder: Path, access: Access) -> None:
        self.folder = folder
        self._folder_lock = ownership.lock_folder(folder) if access == "owner" else None
        try:
            self.database = Database(folder, STORE, access)
        except InputError:
            self._unlock()
            raise
        self.agent_id = ownership.agent_id(folder) if access == "owner" else ""
        self._owner = access == "owner"
        # The owner's state is also held here, to outlast a full disk or a damaged file.
        self._lock = threading.RLock()
        self._state: dict[str, tuple[int, str]] = {}
        self._unsaved_keys: set[str] = set()
        self._unsaved_audit: list[tuple[float, str]] = []
        self._generation = self.database.generation

    @classmethod
    def open(cls, folder: Path, *, owner: bool = False, read_only: bool = False) -> Self:
        """A folder has one owner at a time. Read-only creates nothing, and finds a missing store empty."""
        return cls(folder, "read" if read_only else "owner" if owner else "write")

    def close(self) -> None:
        if self._owner:
            self.save_pending()
        self.database.close()
        self._unlock()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def alarms(self) -> dict[str, str]:
        return self.database.alarms

    def put_history(self, profile: Profile) -> int:
        """Import at any step; returns the slots it covers. What was measured live always takes precedence."""
        first_s, count = slot_span(profile.start_s, profile.end_s)
        end_s, stored = first_s + count * SLOT_S, 0
        for start_s in range(first_s, end_s, _IMPORT_CHUNK_S):
            chunk = profile.window(start_s, min(start_s + _IMPORT_CHUNK_S, end_s), SLOT_S)
            stored += self.database.write(lambda db, chunk=chunk: history.import_slots(db, chunk), 0)  # type: ignore[misc]
        self._note_import("history")
        return stored

    def history(self, start_s: float, end_s: float) -> Profile:
        """Load and available PV in 5-minute slots, measured or else imported."""
        first_s, count = slot_span(start_s, end_s)
        columns = np.full((2, count), np.nan)
        query = f"SELECT start_s, {history.LOAD}, {history.PV} FROM slots WHERE start_s >= ? AND start_s < ?"
        span = (first_s, first_s + count * SLOT_S)
        self.database.read(lambda db: history.fill(columns, first_s, db.execute(query, span)), None)
        return Profile(first_s, SLOT_S, columns[0], columns[1])

    def history_span(self, *, live_only: bool = False) -> tuple[int, int] | None:
        """From the start of the first slot with a load to the end of the last."""
        known = "load_kw" if live_only else history.LOAD
        query = f"SELECT start_s FROM slots WHERE {known} IS NOT NULL ORDER BY start_s"
        first, last = self._rows(f"{query} LIMIT 1"), self._rows(f"{query} DESC LIMIT 1")
        return (first[0][0], last[0][0] + SLOT_S) if first and last else None

    def operation(self, start_s: float, end_s: float) -> Operation:
        span = slot_span(start_s, end_s)
        found = self.database.read(lambda db: history.read_operation(db, *span), None)
        return found or history.read_operation(None, *span)

    def sensor_energy(self, start_s: float, end_s: float) -> dict[str, float]:
        """kWh by sensor id, largest first, over the UTC hours that start in the period."""
        query = "SELECT device, sum(kwh) FROM sensor_hours WHERE hour_s >= ? AND hour_s < ? GROUP BY device"
        return dict(self._rows(f"{query} ORDER BY 2 DESC", start_s, end_s))

    def sensor_hours(self, device: str, start_s: float, end_s: float) -> Series:
        """One sensor's kWh in each UTC hour."""
        first_s = floor_to(start_s, HOUR_S)
        values = np.full(max(0, math.ceil((end_s - first_s) / HOUR_S)), np.nan)
        query = "SELECT hour_s, sum(kwh) FROM sensor_hours WHERE hour_s >= ? AND hour_s < ? AND device = ?"
        for hour_s, kwh in self._rows(f"{query} GROUP BY hour_s", first_s, end_s, device):
            values[(hour_s - first_s) // HOUR_S] = kwh
        return Series(first_s, HOUR_S, values)

    def put_prices(self, side: Side, series: Series) -> int:
        """Newer prices replace older ones, whatever their steps. Returns how many were stored."""
        stored = self.database.write(lambda db: history.write_prices(db, side, series), 0)
        self._note_import("prices")
        return stored

    def imports(self) -> dict[str, str]:
        """Marks for "history" and "prices", which change whenever any process stores some."""
        return dict(self._rows("SELECT substr(key, 10), value FROM state WHERE key GLOB 'imported/*'"))

    def _note_import(self, what: str) -> None:
        row = (f"imported/{what}", json.dumps(secrets.token_hex(8)))
        self.database.write(lambda db: bool(db.execute("REPLACE INTO state VALUES (?, 1, ?)", row)), False)

    def prices(self, side: Side, start_s: float = -math.inf, end_s: float = math.inf) -> Series | None:
        """The prices that touch the period, at the longest step that represents them all exactly."""
        return self.database.read(lambda db: history.read_prices(db, side, start_s, end_s), None)

    def put_forecast(
        self,
        target: Target,
        horizon: Horizon,
        issued_s: float,
        start_s: int,
        band: Band,
        end_s: float = math.inf,
    ) -> bool:
        """Keep `band`, which starts at `start_s`, up to `end_s`.

        Each slot keeps the first forecast it is given. So with the next two hours put every 5 minutes,
        "two_hour" holds what was expected two hours before; a restart never flatters the record.
        """
        columns = zip(band.expected_kw.tolist(), band.low_kw.tolist(), band.high_kw.tolist(), strict=True)
        rows = [
            (target, horizon, start_s + index * SLOT_S, issued_s, *values)
            for index, values in enumerate(columns)
            if start_s + index * SLOT_S < end_s
        ]
        statement = "INSERT OR IGNORE INTO forecasts VALUES (?, ?, ?, ?, ?, ?, ?)"
        return self.database.write(lambda db: bool(db.executemany(statement, rows)), False)

    def forecast(self, target: Target, horizon: Horizon, start_s: float, end_s: float) -> IssuedForecast:
        first_s, count = slot_span(start_s, end_s)
        columns = np.full((3, count), np.nan)
        query = (
            "SELECT start_s, expected_kw, low_kw, high_kw FROM forecasts "
            "WHERE target = ? AND horizon = ? AND start_s >= ? AND start_s < ?"
        )
        values = (target, horizon, first_s, first_s + count * SLOT_S)
        self.database.read(lambda db: history.fill(columns, first_s, db.execute(query, values)), None)
        return IssuedForecast(first_s, *columns)

    def put_plan(self, kind: PlanKind, day_s: int, document: Mapping[str, Any]) -> bool:
        """One plan of each kind is kept for each day, named by its local midnight."""
        row = (kind, day_s, zlib.compress(json.dumps(document).encode()))
        return self.database.write(
            lambda db: bool(db.execute("REPLACE INTO plans VALUES (?, ?, ?)", row)), False
        )

    def plan(self, kind: PlanKind, day_s: int) -> dict[str, Any] | None:
        def read(db: sqlite3.Connection) -> dict[str, Any] | None:
            row = db.execute(
                "SELECT document FROM plans WHERE kind = ? AND day_s = ?", (kind, day_s)
            ).fetchone()
            return None if row is None else dict(json.loads(zlib.decompress(row[0])))

        return self.database.read(read, None)

    def plan_days(self) -> list[int]:
        return [day_s for (day_s,) in self._rows("SELECT DISTINCT day_s FROM plans ORDER BY day_s")]

    def put_state(self, key: str, value: object, version: int = 1) -> bool:
        """`value` is anything JSON holds. After False it is still served, and saved when the disk allows."""
        with self._lock:
            self._state[key] = (version, json.dumps(value))
            self._unsaved_keys.add(key)
            return self.save_pending()

    def state(self, key: str, version: int = 1) -> Any:
        """None unless a value of this version is stored."""
        with self._lock:
            found = self._state.get(key) if self._owner else None
            if found is None:
                for found in self._rows("SELECT version, value FROM state WHERE key = ?", key):
                    self._state[key] = found
        try:
            return json.loads(found[1]) if found is not None and found[0] == version else None
        except ValueError:
            return None

    def add_audit(self, ts_s: float, entry: Mapping[str, Any]) -> bool:
        with self._lock:
            self._unsaved_audit.append((ts_s, json.dumps(entry)))
            del self._unsaved_audit[:-_MAX_UNSAVED_AUDIT]
            return self.save_pending()

    def audit(self, limit: int = 100) -> list[dict[str, Any]]:
        """The newest entries first, each with its `ts_s`."""
        rows = self._rows("SELECT ts_s, entry FROM audit ORDER BY id DESC LIMIT ?", limit)
        return [{**json.loads(entry), "ts_s": ts_s} for ts_s, entry in rows]

    def save_pending(self) -> bool:
        """Write the state and audit entries that an earlier failure left in memory."""

        def save(db: sqlite3.Connection) -> bool:
            keys = self._unsaved_keys if self._generation == self.database.generation else self._state
            db.executemany("REPLACE INTO state VALUES (?, ?, ?)", [(key, *self._state[key]) for key in keys])
            db.executemany("INSERT INTO audit (ts_s, entry) VALUES (?, ?)", self._unsaved_audit)
            return True

        with self._lock:
            if self._unsaved_keys or self._unsaved_audit or self._generation != self.database.generation:
                if not self.database.write(save, False):
                    return False
                self._unsaved_keys.clear()
                self._unsaved_audit.clear()
                self._generation = self.database.generation
            return True

    def prune(self, now_s: float, history_days: int, detail_days: int) -> None:
        """Nothing goes until that many days of newer history exist, so a clock far ahead wipes nothing."""

        def cutoff_s(db: sqlite3.Connection, keep_s: int) -> int:
            query = "SELECT start_s FROM slots ORDER BY start_s DESC LIMIT 1 OFFSET ?"
            row = db.execute(query, (keep_s // SLOT_S,)).fetchone()
            return floor_to(min(row[0], now_s - keep_s), HOUR_S) if row else 0

        def delete(db: sqlite3.Connection) -> None:
            history_s, detail_s = cutoff_s(db, history_days * DAY_S), cutoff_s(db, detail_days * DAY_S)
            for rows, before_s in (
                ("tallies WHERE slot_s", cutoff_s(db, LATE_LIMIT_S + HOUR_S)),
                ("slots WHERE start_s", history_s),
                ("prices WHERE side IN ('import', 'export') AND start_s", history_s - 31 * DAY_S),
                ("sensor_hours WHERE hour_s", detail_s),
                ("forecasts WHERE start_s", detail_s),
                ("plans WHERE day_s", detail_s),
                ("audit WHERE ts_s", detail_s),
            ):
                db.execute(f"DELETE FROM {rows} < ?", (before_s,))
            db.execute("DELETE FROM audit WHERE id <= (SELECT max(id) FROM audit) - ?", (MAX_AUDIT_ENTRIES,))

        self.database.write(delete, None)

    def backup(self, target: Path) -> None:
        """A consistent copy of `store.db` in one new file, safe while the agent runs."""
        if target.exists():
            raise InputError(f"{target} exists already; name a new file for the backup")
        partial = target.with_name(target.name + ".partial")
        try:
            uri = f"{self.database.path.resolve().as_uri()}?mode=ro"
            with contextlib.closing(sqlite3.connect(uri, uri=True)) as db:
                partial.unlink(missing_ok=True)
                db.execute("VACUUM INTO ?", (str(partial),))
            partial.replace(target)
        except (sqlite3.Error, OSError) as error:
            with contextlib.suppress(OSError):
                partial.unlink()
            raise InputError(
                f"cannot back up {self.database.path} to {target}: {error}; check both paths and free space"
            ) from None

    def _rows(self, query: str, *values: object) -> list[Any]:
        return self.database.read(lambda db: db.execute(query, values).fetchall(), [])

    def _unlock(self) -> None:
        if self._folder_lock is not None:
            self._folder_lock.close()

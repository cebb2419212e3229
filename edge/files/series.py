"""Users' series files."""

import csv
from datetime import datetime
from pathlib import Path

import numpy as np

from edge.errors import InputError
from edge.files.options import Say
from edge.files.options import SeriesOptions as SeriesOptions
from edge.timebase.series import Profile, Series

_DETECT = SeriesOptions()


def _column(path: Path, name: str) -> Series:
    try:
        with path.open(encoding="utf-8-sig") as file:
            rows = list(csv.DictReader(file))
        ts_s = np.array([int(datetime.fromisoformat(row["timestamp"]).timestamp()) for row in rows])
        step_s = int(np.diff(ts_s).min())
        values = np.full((ts_s[-1] - ts_s[0]) // step_s + 1, np.nan)
        values[(ts_s - ts_s[0]) // step_s] = [float(row[name] or "nan") for row in rows]
    except (OSError, ValueError, KeyError) as error:
        raise InputError(f"{path}: {error}") from None
    return Series(int(ts_s[0]), step_s, values)


def read_profile(
    path: Path, timezone: str, options: SeriesOptions = _DETECT, say: Say | None = None
) -> Profile:
    load = _column(path, "load_kw")
    return Profile(load.start_s, load.step_s, load.values, _column(path, "pv_kw").values)


def read_prices(
    path: Path, timezone: str, options: SeriesOptions = _DETECT, say: Say | None = None
) -> Series:
    return _column(path, "price")

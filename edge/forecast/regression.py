"""How the latest readings carry into each lead time: a robust ridge regression for each hour of issue."""

import numpy as np

from edge.forecast.baselines import ALTERNATIVES
from edge.forecast.clock import DAY
from edge.forecast.daybook import FIRST_ORIGIN, STATES, WIDTH, Daybook, Singles
from edge.timebase.series import Ints

HOUR = 4
_FEATURES = STATES + ALTERNATIVES + 2  # and the deviation a day before the target, and a constant
_RIDGE = 20.0
_PASSES = 3
_HALF_LIFE_DAYS = 120


def _day_before(origin: int, leads: Ints) -> Ints:
    """The latest column, up to the origin, at the time of day of each lead."""
    return np.maximum(origin - (-leads) % DAY, 0)


def _prior(leads: Ints) -> Singles:
    """What holds before a site has taught anything: a deviation fades within hours."""
    prior = np.zeros((len(leads), _FEATURES), dtype=np.float32)
    prior[:, 0] = 0.7 * 0.5 ** (leads / 6)
    prior[:, 2] = 0.3 * 0.5 ** (leads / 24)
    prior[:, STATES - 1] = 0.3 * (1 - 0.5 ** (leads / 12))
    return prior


def fit(book: Daybook, today: int, hour: int) -> Singles:
    """Coefficients by feature and lead (from 1), for forecasts that start in this hour of a row."""
    origins = np.arange(hour * HOUR, (hour + 1) * HOUR)
    last = WIDTH - 1 - int(origins[-1])
    leads = np.concatenate(
        ([1, 2, 3, 4, 6], np.arange(8, 48, 4), np.arange(48, 128, 6), np.arange(128, last + 1, 12))
    )
    coefficients = _prior(leads)
    rows = book.rows()
    if len(rows):
        coefficients += _learn(book, today, rows, origins, leads, coefficients)
    every = np.arange(1, WIDTH - int(origins[0]))
    return np.array([np.interp(every, leads, column) for column in coefficients.T], dtype=np.float32)


def _learn(book: Daybook, today: int, rows: Ints, origins: Ints, leads: Ints, prior: Singles) -> Singles:
    columns = leads[:, None] + origins
    shape = (len(leads), len(origins) * len(rows))

    def gathered(table: Singles, at: Ints) -> Singles:
        return table.T[at][..., rows].reshape(shape)

    x = np.ones((len(leads), _FEATURES, shape[1]), dtype=np.float32)
    x[:, :STATES] = book.states[origins - FIRST_ORIGIN][:, rows].reshape(-1, STATES).T
    for index, table in enumerate(book.alternatives):
        x[:, STATES + index] = gathered(table, columns)
    lagged = gathered(book.deviation, np.array([_day_before(origin, leads) for origin in origins]).T)
    x[:, -2] = np.where(lagged == lagged, lagged, 0)
    y = gathered(book.deviation, columns)
    known = y == y
    y = np.where(known, y - (prior[:, None] @ x)[:, 0], 0)
    recency = np.tile(0.5 ** ((today - book.days[rows]) / _HALF_LIFE_DAYS), len(origins)).astype(np.float32)
    scale = gathered(book.scale_kw, columns)
    importance = known * recency * scale / scale.mean(axis=1, keepdims=True)
    total = importance.sum(axis=1, keepdims=True) + 1e-6
    error, change = y, np.zeros_like(prior)
    for _ in range(_PASSES):
        size = np.abs(error)
        typical = (size * importance).sum(axis=1, keepdims=True) / total + 1e-4
        weighted = x * (importance * typical / np.maximum(size, 0.3 * typical))[:, None]
        gram = (weighted @ x.transpose(0, 2, 1)).astype(np.float64)
        ridge = _RIDGE * 4 * typical[..., None] ** 2 + 1e-5 * gram.max(axis=(1, 2), keepdims=True) + 1e-9
        change = np.linalg.solve(gram + ridge * np.eye(_FEATURES), weighted @ y[..., None])[..., 0].astype(
            np.float32
        )
        error = y - (change[:, None] @ x)[:, 0]
    return change


def predict(book: Daybook, coefficients: Singles, rows: Ints, origin: int, count: int) -> Singles:
    """The deviation that each row's day would have been forecast, at leads 1 to `count`."""
    used = coefficients[:, :count]
    ahead = slice(origin + 1, origin + 1 + count)
    lagged = book.deviation[rows][:, _day_before(origin, np.arange(1, count + 1))]
    lagged[lagged != lagged] = 0
    predicted: Singles = book.states[origin - FIRST_ORIGIN, rows] @ used[:STATES]
    predicted += np.einsum("arl,al->rl", book.alternatives[:, rows, ahead], used[STATES:-2])
    predicted += lagged * used[-2] + used[-1]
    return predicted

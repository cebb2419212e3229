"""The payload of prices and forecasts: evenly spaced values, or a list of points."""

from typing import Annotated, Any

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, TypeAdapter, ValidationError

from edge.telemetry.rejection import Cause, Rejection
from edge.telemetry.timestamps import parse_instant
from edge.timebase.series import DAY_S, Series

MAX_SERIES_BYTES = 512 * 1024
MAX_SERIES_VALUES = 10_000
MAX_SPAN_DAYS = 366

_SHAPES = 'send {"start": time, "step_seconds": n, "values": [...]} or [{"ts": time, "value": x}, ...]'


class _Strict(BaseModel):
    model_config = ConfigDict(strict=True, allow_inf_nan=False, defer_build=True)


class _Regular(_Strict):
    start: Any
    step_seconds: float = Field(ge=1, le=DAY_S, multiple_of=1)
    values: list[float | None] = Field(min_length=1, max_length=MAX_SERIES_VALUES, fail_fast=True)


class _Point(_Strict):
    ts: Any
    value: float | None


_POINTS = TypeAdapter(Annotated[list[_Point], Field(max_length=MAX_SERIES_VALUES, fail_fast=True)])
_CAUSES = {"missing": Cause.MISSING_FIELD, "too_long": Cause.TOO_LARGE}


def parse_series(payload: bytes | bytearray) -> Series | Rejection:
    """A null value is a gap."""
    if len(payload) > MAX_SERIES_BYTES:
        return Rejection(
            Cause.TOO_LARGE, f"the series has {len(payload)} bytes; the limit is {MAX_SERIES_BYTES}"
        )
    try:
        if payload.lstrip().startswith(b"["):
            series = _from_points(_POINTS.validate_json(payload))
        else:
            series = _from_regular(_Regular.model_validate_json(payload))
    except ValidationError as error:
        first = error.errors(include_url=False, include_input=False)[0]
        where = ".".join(map(str, first["loc"]))
        cause = _CAUSES.get(first["type"], Cause.BAD_VALUE if where else Cause.MALFORMED)
        return Rejection(cause, f"{where or 'the series'}: {first['msg']}; {_SHAPES}")
    if isinstance(series, Series):
        if series.end_s - series.start_s > MAX_SPAN_DAYS * DAY_S:
            return Rejection(Cause.TOO_LARGE, f"the series spans more than {MAX_SPAN_DAYS} days; shorten it")
        if np.isnan(series.values).all():
            return Rejection(Cause.BAD_VALUE, "every value of the series is null")
    return series


def _from_regular(document: _Regular) -> Series | Rejection:
    start_s = parse_instant(document.start, "start")
    if isinstance(start_s, Rejection):
        return start_s
    return Series(round(start_s), round(document.step_seconds), np.array(document.values, dtype=np.float64))


def _from_points(points: list[_Point]) -> Series | Rejection:
    """Each point holds until the next, and the last for as long as the one before it."""
    values: dict[int, float | None] = {}
    for index, point in enumerate(points):
        ts_s = parse_instant(point.ts, f"{index}.ts")
        if isinstance(ts_s, Rejection):
            return ts_s
        if values.setdefault(round(ts_s), point.value) != point.value:
            return Rejection(Cause.BAD_VALUE, f"point {index} repeats a time with another value; send one")
    if len(values) < 2:
        return Rejection(Cause.BAD_VALUE, f"a list needs two points or more to show its step; {_SHAPES}")
    starts_s = sorted(values)
    lengths_s = np.diff(starts_s)
    step_s = int(np.gcd.reduce(lengths_s))
    repeats = np.append(lengths_s, lengths_s[-1]) // step_s
    if repeats.sum() > MAX_SERIES_VALUES:
        return Rejection(
            Cause.TOO_LARGE,
            f"the points' common step of {step_s} s makes more than {MAX_SERIES_VALUES} values; "
            "put them on whole minutes, or send fewer",
        )
    ordered = np.array([values[start_s] for start_s in starts_s], dtype=np.float64)
    return Series(starts_s[0], step_s, np.repeat(ordered, repeats))

from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from edge.timebase.calendar import Calendar
from edge.timebase.series import Series

ZONES = ["Europe/Zurich", "America/Los_Angeles", "Australia/Lord_Howe", "Asia/Kathmandu", "America/Santiago"]


@pytest.mark.parametrize("zone", ZONES)
def test_local_fields_agree_with_datetime_all_year(zone):
    ts_s = np.arange(1_735_689_600, 1_767_225_600, 2100)
    local = Calendar(zone).local(ts_s)
    moments = [datetime.fromtimestamp(ts, ZoneInfo(zone)) for ts in ts_s.tolist()]
    assert local.second.tolist() == [m.hour * 3600 + m.minute * 60 for m in moments]
    assert local.weekday.tolist() == [m.weekday() for m in moments]
    assert (local.month % 12 + 1).tolist() == [m.month for m in moments]


@given(st.lists(st.floats(-1e3, 1e3), min_size=6, max_size=6), st.sampled_from([300, 600, 1800, 2700]))
def test_another_step_keeps_the_mean(values, step_s):
    series = Series(0, 900, np.array(values))
    assert series.window(0, 5400, step_s).values.mean() == pytest.approx(np.mean(values), abs=1e-9)


def test_gaps_stay_gaps_and_zero_is_no_gap():
    series = Series(0, 900, np.array([0, np.nan, np.nan, np.nan, 4, 8]))
    np.testing.assert_array_equal(series.window(-1800, 7200, 1800).values, [np.nan, 0, np.nan, 6, np.nan])

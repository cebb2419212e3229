from datetime import date

import pytest

from edge.analysis.sizing import sweep
from edge.tariff.prices import Tariff
from tests.problems import profile
from tests.support import make_site


def test_a_peak_charge_counts_twelve_times_a_year_however_short_the_data():
    lossless = {"charge_efficiency": 1, "discharge_efficiency": 1}
    site = make_site(battery=lossless, tariff={"energy": [{"price": 0.1}], "demand": [{"price_per_kw": 10}]})
    data = profile([100] * 12 + [124] + [100] * 11)
    (size,) = sweep(site, Tariff(site), data, (date(2025, 1, 7), date(2025, 1, 8)), [250], [0]).sizes
    assert (size.saving, size.saving_per_year) == pytest.approx((230, 12 * 230))

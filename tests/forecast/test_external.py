"""Forecasts from outside."""

import numpy as np
import pytest

from edge.forecast.external import FRESH_S
from edge.forecast.forecaster import Forecaster
from edge.timebase.series import DAY_S, HOUR_S, Series
from tests.forecast.building import SITE, arrays, assert_sound, at, mean_kw, office, trained


def flat(kw, hours=12):
    return Series(at(30), HOUR_S, np.full(hours, float(kw)))


def test_it_is_used_where_it_covers_and_takes_bands_and_scenarios_along():
    forecaster = trained(office(30))
    own = forecaster.forecast(at(30), DAY_S)
    given = flat(300)
    given.values[0] = np.nan
    forecaster.set_external("load", given, at(30))
    forecast = forecaster.forecast(at(30), DAY_S)
    assert_sound(forecast, DAY_S)
    assert (forecast.load.source, forecast.pv.source) == ("external", "learned")
    assert mean_kw(forecast, "load", at(30, 1), at(30, 12)) == pytest.approx(300)
    assert forecast.load.low_kw[12:144].min() > 250
    assert np.median(forecast.net_scenarios_kw[:, 4:20]) == pytest.approx(300, abs=3)
    np.testing.assert_allclose(forecast.net_scenarios_kw[:, 48:], own.net_scenarios_kw[:, 48:])


def test_the_latest_reading_corrects_it_for_a_while():
    forecaster = trained(office(30))
    forecaster.set_external("load", flat(300), at(30))
    expected_kw = forecaster.forecast(at(30), DAY_S, load_kw=100).load.expected_kw
    assert expected_kw[0] == pytest.approx(100)
    assert expected_kw[13] == pytest.approx(200)
    assert expected_kw[130] == pytest.approx(300, abs=1)


def test_a_bright_evening_does_not_light_the_night():
    forecaster = Forecaster(SITE)
    forecaster.set_external("pv", Series(at(0, 17), HOUR_S, np.array([10.0, 0, 0, 0])), at(0, 17))
    forecast = forecaster.forecast(at(0, 17), 4 * HOUR_S, 100, 30)
    assert mean_kw(forecast, "pv", at(0, 17), at(0, 18)) > 20
    assert not forecast.pv.high_kw[12:].any()


@pytest.mark.parametrize("issued_s", [at(30) - FRESH_S - 1, at(31)], ids=["stale", "from the future"])
def test_our_own_takes_over_when_it_is_not_fresh(issued_s):
    forecaster = trained(office(30))
    own = forecaster.forecast(at(30), DAY_S)
    forecaster.set_external("load", flat(300, 48), issued_s)
    forecast = forecaster.forecast(at(30), DAY_S)
    assert forecast.load.source == "learned"
    np.testing.assert_array_equal(arrays(forecast), arrays(own))


@pytest.mark.parametrize("series", [flat(np.inf), flat(1, 0), Series(at(50), 60, np.ones(9))])
def test_one_that_covers_nothing_is_ignored(series):
    forecaster = Forecaster(SITE)
    forecaster.set_external("load", series, at(30))
    assert forecaster.forecast(at(30), DAY_S, 50, 0).load.source == "live"

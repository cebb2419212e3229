"""The published method on a fake clock."""

from collections import Counter

import numpy as np
import pytest

from edge.analysis.replay import Replay
from edge.forecast.forecaster import Forecaster
from edge.forecast.result import Band, Forecast
from edge.planning.planner import Planner
from edge.tariff.prices import Tariff
from tests.problems import MIDNIGHT, profile
from tests.support import make_site


class GivenForecasts(Forecaster):
    """One profile for the day ahead and another for the next two hours, as in the paper's section 4.2."""

    def __init__(self, site, day_ahead, short):
        super().__init__(site)
        self.profiles = day_ahead, short

    def forecast(self, now_s, horizon_s, load_kw=None, pv_kw=None):
        given = self.profiles[horizon_s <= 7200].window(now_s, now_s + horizon_s + 300, 300)
        load, pv = (Band(kw, kw, kw, "external") for kw in (given.load_kw, given.pv_kw))
        return Forecast(now_s, now_s, load, pv, np.zeros((1, 1)))


class RecordingPlanner(Planner):
    def __init__(self, *arguments):
        super().__init__(*arguments)
        self.plans = []

    def plan(self, request):
        result = super().plan(request)
        self.plans.append(result.plan)
        return result


def track(site, day_ahead, actual):
    tariff = Tariff(site)
    planner = RecordingPlanner(site, tariff, GivenForecasts(site, day_ahead, actual))
    period = actual.window(MIDNIGHT, MIDNIGHT + 86400)
    return Replay(site, tariff, actual, period, planner).run().operation, planner.plans


def test_errors_of_five_percent_are_tracked_exactly_as_in_table_5():
    site = make_site(
        control={"strategy": "track"}, battery={"charge_efficiency": 0.85, "discharge_efficiency": 0.85}
    )
    hour = np.arange(51) % 24
    day_ahead = profile(70 + 25 * np.sin(hour / 24 * np.pi), np.maximum(0, 40 - 8 * abs(hour - 12)))
    actual = day_ahead.window(MIDNIGHT, day_ahead.end_s, 300)
    actual.load_kw[:] *= np.random.default_rng(5).uniform(0.95, 1.05, len(actual))

    operation, plans = track(site, day_ahead, actual)

    hour_ahead = [plan for plan in plans if plan.stage == "hour_ahead"]
    assert Counter((plan.made_s - MIDNIGHT) // 3600 for plan in hour_ahead) == dict.fromkeys(range(24), 11)
    assert [plan.edges_s[0] - MIDNIGHT for plan in plans if plan.stage == "day_ahead"] == [0, 86400]
    # In the last hour equation 23 comes first, and the losses of correcting must be bought back.
    assert max(plan.objective for plan in hour_ahead[:-11]) == pytest.approx(0, abs=1e-3)
    assert operation.grid_kw[:-12] == pytest.approx(np.repeat(plans[0].grid_kw, 12)[:-12], abs=1e-6)
    assert operation.soc[0, -1] == pytest.approx(0.5)


def test_any_fifteen_minutes_keep_to_the_contract_even_to_restore_the_soc():
    site = make_site(control={"strategy": "track"}, grid={"contracted_kw": 130})
    actual = profile(np.random.default_rng(2).uniform(100, 125, 51 * 12), step_s=300)

    operation, plans = track(site, profile([100] * 51), actual)

    assert np.convolve(operation.grid_kw, np.ones(3) / 3, "valid").max() <= 130 + 1e-6
    assert "end_soc" in {violation.kind for violation in plans[-2].violations}

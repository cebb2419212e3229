import numpy as np
import pytest
from pydantic import ValidationError

from edge.errors import InputError
from edge.tariff.bill import compute_bill
from edge.tariff.prices import Tariff
from edge.timebase.series import Series
from tests.problems import MIDNIGHT, hourly
from tests.support import epoch, make_site

FLAT = [{"price": 0.1}]


def price_at(tariff, iso):
    return tariff.rates(epoch(iso) + np.array([0, 900])).import_price[0]


def quarters(values, start_s=MIDNIGHT):
    return Series(start_s, 900, np.array(values, dtype=float))


def test_season_weekday_and_holiday():
    energy = [
        {"price": 0.4, "hours": ["16:00-21:00"], "days": ["weekday"], "months": [6, 7, 8]},
        {"price": 0.05, "days": ["weekend", "holiday"]},
        {"price": 0.2},
    ]
    tariff = Tariff(
        make_site(site={"timezone": "America/New_York", "holidays": "US"}, tariff={"energy": energy})
    )
    days = ["2025-07-03", "2025-07-04", "2025-07-05", "2025-09-03"]
    assert [price_at(tariff, f"{day}T17:00-04:00") for day in days] == [0.4, 0.05, 0.05, 0.2]


def test_a_holiday_is_an_ordinary_day_until_a_rule_names_holidays():
    energy = [{"price": 0.4, "days": ["weekday"]}, {"price": 0.1, "days": ["weekend"]}]
    tariff = Tariff(make_site(site={"holidays": "KR"}, tariff={"energy": energy}))
    assert price_at(tariff, "2025-01-01T12:00+09:00") == 0.4


@pytest.mark.parametrize(("day", "hours", "cheap"), [("2025-10-05", 23, 9), ("2025-04-06", 25, 11)])
def test_prices_follow_local_time_over_a_clock_change(day, hours, cheap):
    tariff = Tariff(make_site(site={"timezone": "Australia/Sydney"}))
    noon_s = epoch(f"{day}T12:00+10:00")
    edges_s = np.arange(tariff.calendar.day_start_s(noon_s), tariff.calendar.day_start_s(noon_s, 1) + 1, 3600)
    prices = tariff.rates(edges_s).import_price
    assert (len(prices), (prices == 0.0487).sum()) == (hours, cheap)


def test_a_step_across_a_price_change_gets_the_mean():
    edges_s = MIDNIGHT + np.array([8.5, 9.5]) * 3600
    assert Tariff(make_site()).rates(edges_s).import_price == pytest.approx([(0.0487 + 0.0687) / 2])


@pytest.mark.parametrize("count", [92, 96, 100])
def test_each_price_of_a_series_is_used_with_its_adder(count):
    prices = np.linspace(-0.2, 0.3, count)
    site = make_site(tariff={"energy": [], "prices_from_mqtt": True, "price_adder": 0.02})
    rates = Tariff(site, quarters(prices)).rates(MIDNIGHT + 900 * np.arange(count + 1))
    assert rates.import_price == pytest.approx(prices + 0.02)


def test_past_a_series_come_the_rules_then_an_earlier_day_then_an_error():
    series, tomorrow = hourly(np.arange(24)), "2025-01-08T03:00+09:00"
    assert price_at(Tariff(make_site(), series), tomorrow) == 0.0487
    bare = Tariff(make_site(tariff={"energy": [], "prices_from_mqtt": True}), series)
    assert price_at(bare, tomorrow) == 3
    with pytest.raises(InputError, match="no price for 2025-02-01"):
        price_at(bare, "2025-02-01T03:00+09:00")


def test_the_bill_by_component():
    site = make_site(
        grid={"contracted_kw": 150},
        tariff={
            "energy": FLAT,
            "export_price": 0.04,
            "fixed_per_month": 7,
            "contracted_surcharge_per_kw": 2,
            "demand": [{"price_per_kw": 10}, {"price_per_kw": 3, "name": "early", "hours": ["00:00-00:30"]}],
        },
    )
    bill = compute_bill(Tariff(site), quarters([100, 120, 200, -40, np.nan]), wear_cost=1.5)
    assert bill.components == pytest.approx(
        {
            "energy": 10.5,
            "export": -0.4,
            "demand": 2000,
            "early": 360,
            "contracted-power surcharge": 100,
            "fixed": 7,
            "battery wear": 1.5,
        }
    )
    assert (bill.import_kwh, bill.export_kwh) == (105, 10)


def test_demand_is_the_mean_over_the_meters_own_interval():
    site = make_site(tariff={"demand": [{"price_per_kw": 1}], "demand_interval_minutes": 30})
    assert compute_bill(Tariff(site), quarters([0, 200, 160, 60])).components["demand"] == 110


def test_the_ratchet_bills_a_share_of_earlier_peaks_for_its_months():
    demand = [{"price_per_kw": 1, "ratchet_fraction": 0.8, "ratchet_months": 1}]
    grid_kw = np.full(96 * 70, 10.0)
    grid_kw[0] = 100
    bill = compute_bill(Tariff(make_site(tariff={"demand": demand})), quarters(grid_kw))
    assert bill.components["demand"] == pytest.approx(100 + 80 + 10)


@pytest.mark.parametrize(
    ("energy", "cause"),
    [
        ([{"price": 1, "hours": ["00:00-23:00"]}], "no energy price at 23:00"),
        ([{"price": 1}, {"price": 2, "hours": ["16:00-21:00"]}], "number 2 never applies"),
        ([{"price": 1, "hours": ["4pm-9pm"]}], "not a time of day"),
        ([], "no prices"),
    ],
)
def test_bad_rules_are_refused(energy, cause):
    with pytest.raises(ValidationError, match=cause):
        make_site(tariff={"energy": energy})

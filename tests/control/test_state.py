"""What outlasts a restart. The fixtures are released formats: never edit them."""

import json
from pathlib import Path

import pytest

from edge.control.decision import Mode
from edge.scheduling.plan import Plan
from tests.control.support import DEMAND, NOON, Script, batteries
from tests.support import epoch, make_site


def fixture(name):
    return json.loads((Path(__file__).parent / "fixtures" / f"{name}_format_1.json").read_text())


def restored(state=None, plan=None, **sections):
    script = Script(make_site(tariff=DEMAND, **sections), NOON + 61)
    script.plan = None
    script.controller.restore(state or fixture("state"), [Plan.from_json(plan or fixture("plan"))])
    return script


def test_format_1_is_read_in_full_and_followed():
    script = restored()
    assert script.controller.to_json().items() >= (fixture("state") | {"format": 1}).items()
    assert script.controller.timetable.current.to_json().items() >= fixture("plan").items()
    assert (script.step(load=80).mode, script.powers_kw) == (Mode.MANUAL, [-20])
    assert (script.step(30, load=80).mode, script.powers_kw) == (Mode.LAST_PLAN, [32])
    assert "92 kW, this month's peak" in script.settle(load=200).setpoints[0].reason


def test_the_first_cycle_after_a_restart_has_the_plan_the_peak_and_the_overrides():
    script = Script(make_site(tariff=DEMAND))
    script.replan(10)
    for _ in range(95):
        script.step(10)
    script.command("reserve", soc=0.3)
    script.command("shadow", enabled=True)
    script.restart()
    assert script.controller.timetable.in_force(script.now_s).fresh
    script.requests.clear()
    decision = script.step()
    assert (decision.setpoints[0].power_kw, decision.shadow) == (10, True)
    (request,) = script.requests
    assert (request.stage, request.reserve_soc.tolist()) == ("economic", [0.3])
    assert list(request.peaks["demand"].values()) == [pytest.approx(90, abs=1)]
    assert request.measured_import_kwh == pytest.approx(90 * 51 / 3600, rel=0.02)
    script.command("pause")
    script.restart(with_plans=False)
    assert script.step().mode is Mode.PAUSED


def test_the_second_stage_is_told_what_the_last_three_slots_imported():
    script = Script(make_site())
    script.step(load=120)
    for tick in range(1, 67):
        script.step(10, load=(120, 60, 240)[tick // 30])
    script.replan()
    script.step(0)
    assert script.requests[-1].slot_imports_kwh == pytest.approx((10, 5, 4))


def test_each_month_has_its_own_peak():
    script = Script(make_site(tariff=DEMAND), epoch("2025-06-30T23:45+09:00"))
    script.step(load=150)
    for tick in range(1, 181):
        script.step(10, load=150 if tick < 90 else 60)
    assert list(script.controller.meter.peaks["demand"].values()) == pytest.approx([150, 60])


@pytest.mark.parametrize(
    "change",
    [
        {"format": 2},
        {"meter": None},
        {"latest_s": "noon"},
        {"meter": {"peaks_kw": {"demand": {"665": float("nan")}}, "interval": None}},
        {"meter": {"peaks_kw": {}, "interval": [1e300, 0, 0]}},
        {"overrides": {"paused": True, "reserve_soc": {"ess1": float("nan")}}},
    ],
)
def test_a_damaged_state_is_refused_and_changes_nothing(change):
    controller = Script(make_site(tariff=DEMAND)).controller
    before = controller.to_json()
    with pytest.raises(ValueError, match="controller state"):
        controller.restore(fixture("state") | change, [])
    assert controller.to_json() == before


@pytest.mark.parametrize(
    "change", [{"grid_kw": [48.0]}, {"battery_kw": [[None, 1.0]]}, {"edges_s": []}, {"made_s": None}]
)
def test_a_damaged_plan_is_left_out(change):
    assert restored(plan=fixture("plan") | change).step(40).mode is Mode.SAFE_RULE


def test_a_plan_for_other_batteries_is_left_out():
    assert restored(battery=batteries({}, {})).step(40).mode is Mode.SAFE_RULE

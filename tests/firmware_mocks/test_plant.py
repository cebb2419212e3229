import json

import pytest

from edge.telemetry.payloads import PayloadParser
from edge.telemetry.reading import Kind
from edge.telemetry.rejection import Rejection
from firmware_mocks.faults import Fault
from firmware_mocks.plant import Plant
from firmware_mocks.replay import Replay
from firmware_mocks.spec import SiteSpec
from tests.support import make_site

T = 1_750_000_000


def make_plant(load_kw=200, pv_kw=50, **sections):
    spec = SiteSpec.from_document(make_site(**sections).model_dump())
    return Plant(spec, Replay(T, 3600, [load_kw], [pv_kw]), T, meter_noise=0)


def order(plant, unit="battery/ess1", valid_s=3600, **payload):
    stamps = {"ts": plant.now_s, "valid_until": plant.now_s + valid_s, "enable": True}
    return plant.command(f"control/{unit}", stamps | payload)


def run(plant, seconds):
    plant.advance(plant.now_s + seconds)
    assert plant.load_kw == pytest.approx(plant.grid_kw + plant.pv_kw + plant.battery_kw)
    return {topic.split("/")[1]: payload for topic, payload in plant.scada()}


@pytest.mark.parametrize(("power_kw", "soc"), [(50, 0.25), (-50, 0.66)])
def test_signs_and_losses(power_kw, soc):
    plant = make_plant()
    order(plant, power_kw=power_kw)
    assert 0 < run(plant, 0.2)["battery"]["power_kw"] / power_kw < 0.5
    reports = run(plant, 3599)
    assert reports["grid"]["power_kw"] == 150 - power_kw
    assert reports["battery"]["soc"] == pytest.approx(soc, abs=2e-4)
    assert plant.imported_kwh == pytest.approx(150 - power_kw, abs=0.1)


def test_battery_idles_at_expiry_even_inside_one_long_step_and_then_self_discharges():
    plant = make_plant()
    order(plant, power_kw=200, valid_s=36)
    report = run(plant, 600)["battery"]
    assert (report["power_kw"], report["soc"]) == pytest.approx((0, 0.49), abs=3e-4)
    assert run(plant, 86400)["battery"]["soc"] == pytest.approx(report["soc"] * 0.999, abs=1e-5)


def test_battery_keeps_to_its_rating_and_stops_when_full():
    plant = make_plant()
    order(plant, power_kw=-999, valid_s=9999)
    assert run(plant, 60)["battery"]["power_kw"] == -125
    assert run(plant, 9000)["battery"]["power_kw"] == pytest.approx(0, abs=0.1)


def test_bad_late_and_reordered_commands_change_nothing_and_disable_idles():
    plant = make_plant()
    assert order(plant, power_kw=10, ts="2025-06-15T15:06:40Z", valid_until="2025-06-16T01:00:00+09:00")
    for bad in (
        {"valid_s": -1},
        {"ts": T - 5},
        {"power_kw": float("nan")},
        {"valid_until": None},
        {"unit": "battery/x"},
    ):
        assert not order(plant, **{"power_kw": 99} | bad)
    assert run(plant, 30)["battery"]["power_kw"] == 10
    order(plant, power_kw=10, enable=False)
    assert run(plant, 30)["battery"]["power_kw"] == 0


def test_a_senders_fast_clock_does_not_prolong_a_setpoint():
    plant = make_plant()
    order(plant, power_kw=10, ts=T + 9000, valid_until=T + 9010)
    assert run(plant, 30)["battery"]["power_kw"] == 0


def test_curtailment_and_shedding_expire():
    plant = make_plant()
    order(plant, "pv/pv1", 10, limit_kw=20)
    order(plant, "load/hvac-01", 10, shed=True)
    assert run(plant, 5)["pv"]["power_kw"] == 20
    assert plant.shed == {"hvac-01"}
    assert sum(plant.circuits_kw()) == pytest.approx(plant.load_kw)
    assert plant.load_kw < 199
    assert run(plant, 10)["grid"]["power_kw"] == 150
    order(plant, "pv/pv1", limit_kw=0)
    order(plant, "pv/pv1", limit_kw=None)
    assert run(plant, 1)["pv"]["power_kw"] == 50


def test_island_runs_on_the_battery_until_its_hard_limit():
    plant = make_plant()
    plant.connected = False
    order(plant, power_kw=-100)
    reports = run(plant, 60)
    assert (reports["grid"]["connected"], reports["grid"]["power_kw"], reports["battery"]["power_kw"]) == (
        False,
        0,
        150,
    )
    assert run(plant, 3540)["battery"]["soc"] == pytest.approx(0.1, abs=1e-4)
    assert plant.unserved_kwh == pytest.approx(150 - 0.4 * 250 * 0.8, abs=0.1)
    plant.connected = True
    assert run(plant, 60)["grid"]["power_kw"] == 150


def test_island_with_a_full_battery_backs_off_pv():
    plant = make_plant(load_kw=10, battery={"initial_soc": 0.9})
    plant.connected = False
    assert run(plant, 600)["pv"]["power_kw"] == pytest.approx(10, abs=0.1)


@pytest.mark.parametrize(
    ("unit", "fault", "battery_kw", "grid_kw"),
    [
        ("battery/ess1", Fault.IGNORES_SETPOINTS, 0, 150),
        ("battery/ess1", Fault.LOWERS_LIMITS, 75, 75),
        ("battery/ess1", Fault.OPPOSITE_SIGN, -100, 50),
        ("battery/ess1", Fault.REVERSES_SETPOINTS, -100, 250),
        ("grid", Fault.FROZEN, 100, 150),
        ("grid", Fault.LAGGING, 100, 150),
        ("grid", Fault.SILENT, 100, None),
    ],
)
def test_faults_switch_on_and_off(unit, fault, battery_kw, grid_kw):
    plant = make_plant()
    run(plant, 1)
    plant.set_fault(unit, fault)
    order(plant, power_kw=100)
    reports = run(plant, 30)
    assert (reports["battery"]["power_kw"], reports.get("grid", {}).get("power_kw")) == (battery_kw, grid_kw)
    plant.set_fault(unit, fault, active=False)
    assert run(plant, 30)["grid"]["power_kw"] == 50


def test_the_agent_refuses_all_nonsense():
    plant, parser = make_plant(), PayloadParser(make_site())
    plant.set_fault("grid", Fault.NONSENSE)
    for _ in range(30):
        assert isinstance(
            parser.reading(Kind.GRID, "main", json.dumps(run(plant, 1)["grid"]).encode(), T), Rejection
        )

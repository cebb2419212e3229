import numpy as np
import pytest

from edge.telemetry.waveform.meters import WaveformMeters
from firmware_mocks.campus import Campus
from firmware_mocks.circuits import make_circuits
from firmware_mocks.errors import MockError
from firmware_mocks.plant import Plant
from firmware_mocks.replay import Replay
from firmware_mocks.sensors import Sensors
from firmware_mocks.spec import SiteSpec, load_spec
from tests.support import PAPER, epoch, make_site, shared_file

SPEC = SiteSpec.from_document(PAPER)
MONDAY_S = epoch("2025-06-02T00:00+09:00")


def test_campus_has_weekdays_nights_and_weather():
    history = Campus(SPEC).history(MONDAY_S, MONDAY_S + 28 * 86400, 3600)
    load_kw, pv_kw = (values.reshape(4, 7, 24) for values in history)
    assert load_kw[:, :5, 14].mean() > 1.3 * load_kw[:, 5:, 14].mean() > 1.3 * load_kw[:, :, 3].mean()
    assert 0 < load_kw.min() < load_kw.max() < 1.2 * SPEC.peak_load_kw
    assert pv_kw[:, :, :4].max() == 0
    assert 60 < pv_kw.max() <= 100
    assert pv_kw.sum(axis=2).min() < 0.6 * pv_kw.sum(axis=2).max()


def test_campus_history_is_seeded_and_agrees_with_live_values():
    load_kw, pv_kw = Campus(SPEC, seed=3).history(MONDAY_S, MONDAY_S + 86400)
    live = Campus(SPEC, seed=3)
    means = np.array([live.at(MONDAY_S + 30 + 60 * n) for n in range(1440)]).reshape(-1, 5, 2).mean(axis=1)
    np.testing.assert_allclose(means, np.column_stack([load_kw, pv_kw]), atol=0.5)
    assert Campus(SPEC, seed=4).at(MONDAY_S) != live.at(MONDAY_S)


def test_replay_bridges_gaps_keeps_zeros_and_repeats(tmp_path):
    path = tmp_path / "a.csv"
    rows = ["00:00Z,1,0", "00:15Z,,5", "00:45Z,4,0"]
    path.write_text("timestamp,load_kw,pv_kw\n" + "".join(f"1970-01-01T{row}\n" for row in rows))
    replay = Replay.from_csv(path)
    assert [replay.at(900 * n + 1) for n in range(5)] == [(1, 0), (2, 5), (3, 2.5), (4, 0), (1, 0)]


def test_replay_keeps_the_weekday_outside_its_span():
    replay = Replay(MONDAY_S, 86400, range(10))
    assert [replay.at(MONDAY_S + day * 86400)[0] for day in (9, 700, 702, -1)] == [9, 0, 2, 6]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "line 1"),
        ("timestamp,load_kw\n2025-01-01T00:00,1\n", "line 2.*offset"),
        ("timestamp,load_kw\n60,1\n120,x\n", "line 3"),
        ("timestamp,load_kw\n60,1\n60,1\n", "line 3"),
        ("timestamp,load_kw\n0,1\n1,1\n1750000000,1\n", "at most"),
    ],
)
def test_a_bad_csv_is_explained(tmp_path, text, words):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(MockError, match=words):
        Replay.from_csv(tmp_path / "a.csv")


@pytest.mark.parametrize("name", ["paper", "solarhome", "aew_b", "ucsd_music"])
def test_the_campus_fits_each_example_site(name):
    spec = load_spec(shared_file(f"cases/{name}.toml"))
    assert 0 < Campus(spec).at(MONDAY_S)[0] < spec.contracted_kw


def test_circuits_share_the_load_and_take_the_site_files_names():
    site = make_site(sensor=[{"id": "icu", "load_class": "critical"}, {"id": "hvac-02"}])
    circuits = make_circuits(SiteSpec.from_document(site.model_dump()))
    assert [circuit.sensor_type for circuit in circuits] == ["p"] * 54 + ["h"] * 23
    assert len({circuit.id for circuit in circuits}) == 77
    assert (circuits[0].id, circuits[0].share) == ("icu", pytest.approx(0.15))
    assert sum(circuit.share for circuit in circuits) == pytest.approx(1)


def test_sensor_errors_are_those_of_the_paper():
    plant = Plant(SPEC, Campus(SPEC), MONDAY_S)
    sensors = Sensors(plant, waveform_count=0)
    measured_kw = np.array([[payload["power_kw"] for _, payload in sensors.readings()] for _ in range(200)])
    percent = 100 * abs(measured_kw / plant.circuits_kw() - 1)
    assert (percent[:, :54].mean(), percent[:, 54:].mean()) == pytest.approx((0.43, 0.50), abs=0.02)
    assert 3 < percent[:, :54].max() < 4.95
    assert percent[:, 54:].max() < 4.33


@pytest.mark.parametrize("frequency_hz", [50, 60])
def test_the_agents_analysis_of_raw_frames_matches_the_on_board_one(frequency_hz):
    plant, meters = Plant(SPEC, Campus(SPEC), MONDAY_S), WaveformMeters(make_site())
    raw = Sensors(plant, 1, frequency_hz)
    frames = [frame for n in range(10) for _, frame in raw.frames(MONDAY_S + n / 10)]
    (reading,) = [reading for frame in frames for reading in meters.take("a", frame, MONDAY_S)]
    on_board = dict(Sensors(plant, 0, frequency_hz).readings())["sensor/h/hvac-01"]
    assert reading.fields | {"ts": reading.ts_s} == pytest.approx(on_board, rel=0.005)

import math
import struct
import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from edge.telemetry.rejection import Rejection
from edge.telemetry.waveform.meters import WaveformMeters
from tests.support import make_site, shared_file

NOW_S = 1_750_000_000.0
SITE = make_site()
HEADER = "<4sBBHIdfff"
VOLTS, AMPS = 1 / 64, 1 / 256


def wave(frequency_hz=50, phases=1, lag=0.5, seconds=1, volts=230, amps=40, rate_hz=8000, start=0.3):
    """Voltage with 3% of the 5th harmonic; current with 30% of the 3rd, 10% of the 5th and 2% of the 37th."""
    columns = []
    for phase in range(phases):
        angle = 2 * np.pi * (frequency_hz * np.arange(seconds * rate_hz) / rate_hz - phase / 3) + start
        harmonics = 0.3 * np.sin(3 * angle) + 0.1 * np.sin(5 * angle) + 0.02 * np.sin(37 * angle)
        columns += [
            volts * (np.sin(angle) + 0.03 * np.sin(5 * angle)),
            amps * (np.sin(angle - lag) + harmonics),
        ]
    return math.sqrt(2) * np.column_stack(columns)


def frames(samples, size=800, first=0, rate_hz=8000, start_s=NOW_S, amps=AMPS):
    phases = samples.shape[1] // 2
    counts = np.rint(samples / ([VOLTS, amps] * phases)).astype("<i2")
    return [
        struct.pack(
            HEADER,
            b"MGWF",
            1,
            phases,
            size,
            (first + n) % 2**32,
            start_s and start_s + n * size / rate_hz,
            rate_hz,
            VOLTS,
            amps,
        )
        + counts[n * size : (n + 1) * size].tobytes()
        for n in range(len(counts) // size)
    ]


def measure(payloads, meters=None):
    meters = meters or WaveformMeters(SITE)
    return [reading for payload in payloads for reading in meters.take("h1", payload, NOW_S + 9)]


def assert_accurate(fields, frequency_hz=50, phases=1, lag=0.5):
    voltage_v, current_a = 230 * math.hypot(1, 0.03), 40 * math.hypot(1, 0.3, 0.1, 0.02)
    power_kw, apparent_kva = phases * 9.2 * (math.cos(lag) + 0.003), phases * voltage_v * current_a / 1000
    assert fields["power_kw"] == pytest.approx(power_kw, rel=1e-3)
    assert fields["reactive_kvar"] == pytest.approx(phases * 9.2 * math.sin(lag), rel=1e-3, abs=1e-3)
    assert fields["apparent_kva"] == pytest.approx(apparent_kva, rel=1e-3)
    assert fields["power_factor"] == pytest.approx(power_kw / apparent_kva, abs=1e-3)
    assert (fields["voltage_v"], fields["current_a"]) == pytest.approx((voltage_v, current_a), rel=1e-3)
    assert fields["frequency_hz"] == pytest.approx(frequency_hz, abs=0.01)
    assert fields["thd_voltage"] == pytest.approx(3, abs=0.2)
    assert fields["thd_current"] == pytest.approx(100 * math.hypot(0.3, 0.1, 0.02), abs=0.2)


@given(
    st.floats(42, 68),
    st.sampled_from([1, 3]),
    st.floats(-1.5, 1.5) | st.just(3.0),
    st.floats(0, 6.3),
    st.sampled_from([6400, 8000, 12800]),
)
def test_accuracy_on_analytic_waveforms(frequency_hz, phases, lag, start, rate_hz):
    samples = wave(frequency_hz, phases, lag, rate_hz=rate_hz, start=start)
    (reading,) = measure(frames(samples, rate_hz // 10, rate_hz=rate_hz))
    assert_accurate(reading.fields, frequency_hz, phases, lag)
    assert reading.ts_s == NOW_S


@given(st.floats(45, 65), st.floats(-1.4, 1.4), st.floats(0, 6.3))
def test_accuracy_on_the_shortest_run(frequency_hz, lag, start):
    sent = frames(wave(frequency_hz, lag=lag, seconds=2, start=start))
    reading = measure(frame for n, frame in enumerate(sent) if n not in (3, 6))[0]
    assert_accurate(reading.fields, frequency_hz, lag=lag)


def test_crest_factor_of_a_sine():
    samples = wave(49.7)
    samples[:, 1] = 20 * np.sin(2 * np.pi * 49.7 * np.arange(8000) / 8000)
    assert measure(frames(samples))[0].fields["crest_factor"] == pytest.approx(math.sqrt(2), abs=0.002)


@pytest.mark.parametrize("noise_counts", [0, 1])
def test_dead_line_and_zero_current_leave_out_what_has_no_meaning(noise_counts):
    noise = np.random.default_rng(1).normal(0, noise_counts, (8000, 2)) * [VOLTS, AMPS]
    always = {"voltage_v", "current_a", "power_kw", "reactive_kvar", "apparent_kva"}
    dead, idle = (
        measure(frames(samples + noise))[0].fields for samples in (wave(volts=0, amps=0), wave(amps=0))
    )
    assert set(dead) == always
    assert set(idle) == always | {"frequency_hz", "thd_voltage"}
    assert (dead["power_kw"], idle["power_kw"]) == pytest.approx((0, 0), abs=1e-4)


def test_a_lost_phase_leaves_the_others_measured():
    samples = wave(59.9, phases=3)
    samples[:, :2] = 0
    fields = measure(frames(samples))[0].fields
    assert fields["frequency_hz"] == pytest.approx(59.9, abs=0.01)
    assert fields["power_kw"] == pytest.approx(2 * 9.2 * (math.cos(0.5) + 0.003), rel=1e-3)


def test_reordered_and_repeated_frames_change_nothing_even_as_the_sequence_wraps():
    sent = frames(wave(50.2, seconds=2), first=2**32 - 4)
    order = [0, 1, 1, 4, 3, 2, 2, 5, 0, 6, 7, 8, 10, 10, 9, *range(11, 20)]
    assert measure(sent[n] for n in order) == measure(sent)


def test_lost_frames_are_counted_and_never_bridged():
    meters = WaveformMeters(SITE)
    sent = frames(wave(50.4, seconds=4))
    readings = measure((frame for n, frame in enumerate(sent) if n not in (4, 19, 20)), meters)
    assert [int(reading.ts_s - NOW_S) for reading in readings] == [0, 1, 2, 3]
    assert meters.counts["lost"] == 3
    for reading in readings:
        assert_accurate(reading.fields, 50.4)


@pytest.mark.parametrize(
    "change", [{"first": 0}, {"first": 504, "amps": AMPS * 2}, {"first": 504, "start_s": NOW_S + 60}]
)
def test_a_restart_a_new_scale_or_a_pause_breaks_the_run(change):
    before = frames(wave(amps=5), first=500)[:4]
    assert_accurate(measure(before + frames(wave(), **{"start_s": NOW_S + 0.4} | change))[0].fields)


def test_other_frame_sizes_still_give_a_reading_a_second_and_no_clock_means_time_of_arrival():
    readings = measure(frames(wave(seconds=10), size=1024, start_s=0))
    assert len(readings) == 9
    assert readings[0].ts_s == NOW_S + 9
    assert_accurate(readings[-1].fields)


def test_sensor_cap_and_retained_frames():
    meters, frame = WaveformMeters(SITE, max_sensors=1), frames(wave())[0]
    assert meters.take("a", frame, NOW_S, retained=True).cause == "bad_frame"
    assert meters.take("a", frame, NOW_S) == []
    assert meters.take("b", frame, NOW_S).cause == "too_many_devices"
    assert meters.take("b", frame, NOW_S + 100) == []


def test_memory_is_bounded_whatever_the_sequence():
    meters, frame = WaveformMeters(SITE), bytearray(frames(wave())[0])
    tracemalloc.start()
    for sequence in np.cumsum(np.random.default_rng(0).integers(-6, 12, 3000)).tolist():
        struct.pack_into("<I", frame, 8, sequence % 2**32)
        meters.take("a", frame, NOW_S)
    held, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert held < 1_000_000


@pytest.mark.parametrize(
    ("index", "value", "words"),
    [
        (0, b"RIFF", "MGWF"),
        (1, 2, "version"),
        (2, 2, "phases"),
        (3, 801, "bytes"),
        (5, math.nan, "time"),
        (6, 0, "rate"),
        (7, math.inf, "scales"),
    ],
)
def test_bad_headers(index, value, words):
    frame = frames(wave())[0]
    header = list(struct.unpack_from(HEADER, frame))
    header[index] = value
    assert words in WaveformMeters(SITE).take("a", struct.pack(HEADER, *header) + frame[32:], NOW_S).message


@pytest.mark.filterwarnings("error")
@given(st.binary(min_size=1, max_size=48), st.integers(0, 31), st.integers(0, 255), st.sampled_from([1, 3]))
def test_any_samples_or_damaged_header_give_finite_numbers_or_a_refusal(pattern, position, byte, phases):
    frame = struct.pack(HEADER, b"MGWF", 1, phases, 1000, 0, NOW_S, 1000, VOLTS, AMPS)
    frame += (pattern * 12_000)[: 4000 * phases]
    for payload in (
        frame,
        frame[:position] + bytes([byte]) + frame[position + 1 :],
        frame[:position],
        pattern,
    ):
        result = WaveformMeters(SITE).take("a", payload, NOW_S)
        if not isinstance(result, Rejection):
            assert all(math.isfinite(value) for reading in result for value in reading.fields.values())


@pytest.mark.parametrize("name", ["kettle", "air_conditioner"])
def test_recorded_appliances(name):
    samples = np.loadtxt(shared_file(f"data/waveforms/{name}.csv"), delimiter=",", skiprows=1)[:, ::-1]
    readings = measure(frames(samples, 640, rate_hz=6400))
    assert len(readings) == 3
    for reading, second in zip(readings, np.split(samples, 3), strict=True):
        assert reading.fields["frequency_hz"] == pytest.approx(50, abs=0.2)
        assert reading.fields["power_kw"] == pytest.approx(second.prod(axis=1).mean() / 1000, rel=0.01)
        # Recorded at 128 samples a cycle, so a plain transform has each harmonic on a bin.
        harmonics = abs(np.fft.rfft(second, axis=0))[50:2501:50]
        thd = 100 * np.linalg.norm(harmonics[1:], axis=0) / harmonics[0]
        assert [reading.fields["thd_voltage"], reading.fields["thd_current"]] == pytest.approx(thd, abs=0.2)

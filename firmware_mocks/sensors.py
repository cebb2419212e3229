"""P-type and H-type sensors: readings with the errors of Jeong et al. (2019), Table 2, and raw frames."""

import math
import struct
from collections.abc import Sequence

import numpy as np

from firmware_mocks.campus import Floats
from firmware_mocks.circuits import Circuit
from firmware_mocks.faults import Payload
from firmware_mocks.plant import PHASE_VOLTAGE_V, Plant

SAMPLE_RATE_HZ = 8000
FRAME_SAMPLES = 800
FRAME_S = FRAME_SAMPLES / SAMPLE_RATE_HZ
ERRORS = {"p": (0.0043, 0.0494), "h": (0.0050, 0.0432)}  # mean and largest, as shares of the true value

_HEADER = struct.Struct("<4sBBHIdfff")
_VOLTS_PER_COUNT = 1 / 64
_ORDERS = np.array([1, 5, 7, 11])
_VOLTAGE_HARMONICS = np.array([1, 0.02, 0.01, 0.003])
_CURRENT_HARMONICS = np.array([1, -0.12, -0.06, 0.03])  # a motor drive with a line choke
_PHASE_SHIFTS = np.exp(-2j * np.pi / 3 * np.outer(_ORDERS, np.arange(3)))  # by harmonic and phase
_VOLTAGE_NORM = float(np.linalg.norm(_VOLTAGE_HARMONICS))
_CURRENT_NORM = float(np.linalg.norm(_CURRENT_HARMONICS))


def _current_shapes(power_factors: Floats) -> tuple[np.ndarray, Floats]:
    """Each circuit's current phasors at 1 A of fundamental, and the kW a phase that they draw."""
    phasors = _CURRENT_HARMONICS * np.exp(-1j * np.outer(np.arccos(power_factors), _ORDERS))
    return phasors, phasors.real @ _VOLTAGE_HARMONICS * PHASE_VOLTAGE_V / 1000


class Sensors:
    """The first `waveform_count` H-type sensors send raw frames; the others analyse on board."""

    def __init__(self, plant: Plant, waveform_count: int, frequency_hz: float = 60, seed: int = 0) -> None:
        self._plant = plant
        self._nominal_hz = frequency_hz
        self._rng = np.random.default_rng(seed)
        circuits: Sequence[Circuit] = plant.circuits
        self._raw = [n for n, circuit in enumerate(circuits) if circuit.sensor_type == "h"][:waveform_count]
        self._on_board = sorted(set(range(len(circuits))) - set(self._raw))
        self._error_mean, self._error_max = (
            np.array([ERRORS[c.sensor_type] for c in circuits]).reshape(-1, 2).T
        )
        self._phasors, self._kw_per_amp = _current_shapes(np.array([c.power_factor for c in circuits]))
        cycle = np.exp(1j * np.outer(_ORDERS, np.linspace(0, 2 * np.pi, 720)))
        self._crest = np.abs((self._phasors @ cycle).real).max(axis=1) * math.sqrt(2) / _CURRENT_NORM
        self._amps_per_count = np.full(len(self._raw), 2.0**-12)
        self._gains = self._draw_gains()
        self._angle = 0.0
        self._sequence = 0

    def readings(self) -> list[tuple[str, Payload]]:
        """One message from each sensor that sends JSON, with its topic below the site's prefix."""
        plant = self._plant
        powers_kw = (self._draw_gains() * plant.circuits_kw()).tolist()
        return [self._reading(index, powers_kw[index]) for index in self._on_board]

    def frames(self, ts_s: float) -> list[tuple[str, bytes]]:
        """The next 100 ms from each raw sensor, on three phases, starting at `ts_s`."""
        if not self._raw:
            return []
        if self._sequence % round(1 / FRAME_S) == 0:
            self._gains = self._draw_gains()
        powers_kw = (self._gains * self._plant.circuits_kw())[self._raw]
        fundamental_a = powers_kw / 3 / self._kw_per_amp[self._raw]
        # A range with headroom that only ever grows, so that scales rarely change and nothing clips.
        needed = np.abs(fundamental_a) * 2 / 32767
        wider = 2.0 ** np.ceil(np.log2(np.maximum(needed, self._amps_per_count)) + 1)
        self._amps_per_count = np.where(needed > self._amps_per_count, wider, self._amps_per_count)

        phasors = np.empty((len(self._raw), len(_ORDERS), 6), dtype=np.complex64)
        phasors[:, :, 0::2] = (_VOLTAGE_HARMONICS * PHASE_VOLTAGE_V / _VOLTS_PER_COUNT)[
            :, None
        ] * _PHASE_SHIFTS
        currents = self._phasors[self._raw] * (fundamental_a / self._amps_per_count)[:, None]
        phasors[:, :, 1::2] = currents[:, :, None] * _PHASE_SHIFTS
        step = 2 * np.pi * self._frequency_hz(ts_s) / SAMPLE_RATE_HZ
        angles = np.outer(self._angle + step * np.arange(FRAME_SAMPLES), _ORDERS).astype(np.float32)
        waves = math.sqrt(2) * np.hstack([np.cos(angles), -np.sin(angles)])
        counts = np.rint(waves @ np.concatenate([phasors.real, phasors.imag], axis=1)).astype("<i2")

        messages = []
        for index, samples, amps in zip(self._raw, counts, self._amps_per_count.tolist(), strict=True):
            header = _HEADER.pack(
                b"MGWF", 1, 3, FRAME_SAMPLES, self._sequence, ts_s, SAMPLE_RATE_HZ, _VOLTS_PER_COUNT, amps
            )
            messages.append(
                (f"sensor/h/{self._plant.circuits[index].id}/waveform", header + samples.tobytes())
            )
        self._angle = (self._angle + step * FRAME_SAMPLES) % (2 * np.pi)
        self._sequence = (self._sequence + 1) % 2**32
        return messages

    def _draw_gains(self) -> Floats:
        # A Laplace error's mean size is its scale, and its tails are long enough to reach the largest.
        return np.asarray(
            1 + np.clip(self._rng.laplace(0, self._error_mean), -self._error_max, self._error_max)
        )

    def _frequency_hz(self, ts_s: float) -> float:
        return self._nominal_hz + 0.02 * math.sin(ts_s / 47) + 0.01 * math.sin(ts_s / 11)

    def _reading(self, index: int, power_kw: float) -> tuple[str, Payload]:
        circuit, now_s = self._plant.circuits[index], self._plant.now_s
        is_h_type = circuit.sensor_type == "h"
        fundamental_kva = abs(power_kw) / circuit.power_factor
        apparent_kva = fundamental_kva * (_CURRENT_NORM * _VOLTAGE_NORM if is_h_type else 1)
        payload = {
            "ts": round(now_s, 3),
            "power_kw": round(power_kw, 4),
            "voltage_v": PHASE_VOLTAGE_V,
            "current_a": round(apparent_kva * 1000 / PHASE_VOLTAGE_V / (3 if is_h_type else 1), 3),
            "reactive_kvar": round(fundamental_kva * math.sqrt(1 - circuit.power_factor**2), 4),
            "apparent_kva": round(apparent_kva, 4),
        }
        if power_kw:
            payload["power_factor"] = round(power_kw / apparent_kva, 3)
        if is_h_type:
            payload["frequency_hz"] = round(self._frequency_hz(now_s), 3)
            payload["thd_voltage"] = round(100 * math.sqrt(_VOLTAGE_NORM**2 - 1), 2)
        if is_h_type and power_kw:
            payload["thd_current"] = round(100 * math.sqrt(_CURRENT_NORM**2 - 1), 2)
            payload["crest_factor"] = round(float(self._crest[index]), 3)
        return f"sensor/{circuit.sensor_type}/{circuit.id}", payload

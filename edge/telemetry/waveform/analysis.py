"""Power and power quality from about a second of samples.

RMS values and active power are means over a whole number of cycles. Frequency, harmonics and the
fundamental's reactive power come from a Hann-windowed spectrum, where a tone's energy stays within two
bins of its frequency whether or not that falls on a bin. Work is done on float32 counts, and scaled last.
"""

from functools import lru_cache
from math import ceil, sqrt
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from edge.telemetry.waveform.frame import Format

MIN_FREQUENCY_HZ = 40
MAX_FREQUENCY_HZ = 70
HIGHEST_HARMONIC = 50  # as in IEEE 519

_NOISE_COUNTS = 3.0  # a smaller RMS value is the converter's own noise
_MIN_FUNDAMENTAL_SHARE = 0.05  # of a signal's mean square; below it there is no mains wave
_LOBE = np.arange(-2, 3)
_ORDERS = np.arange(1, HIGHEST_HARMONIC + 1)
_HANN_MEAN_SQUARE = 3 / 8

_Samples: TypeAlias = NDArray[np.float32]
_Spectrum: TypeAlias = NDArray[np.complexfloating[Any, Any]]


def analyse(data: bytes, form: Format) -> dict[str, float]:
    """Powers are totals over the phases; voltage and current are their means; THD is in percent.

    What has no meaning is left out: frequency and THD on a dead line, and ratios of a zero current.
    """
    counts = np.frombuffer(data, dtype="<i2").reshape(-1, 2 * form.phases).T.astype(np.float32, order="C")
    length = counts.shape[1]
    # Scaled so that squared magnitudes add up to a mean square.
    spectrum = np.fft.rfft(counts * _window(length), norm="forward")
    voltage, current = counts[0::2], counts[1::2]
    cycles = _cycles(spectrum[0::2], length / form.rate_hz, float(np.vecdot(voltage, voltage).sum()) / length)
    span = length * min(1.0, int(cycles + 1e-3) / cycles) if cycles else length

    rms = np.sqrt(_mean_product(counts, counts, span))
    voltage_rms, current_rms = rms[0::2], rms[1::2]
    kw_per_count = form.volts_per_count * form.amps_per_count / 1000
    power_kw = float(_mean_product(voltage, current, span).sum()) * kw_per_count
    apparent_kva = float(voltage_rms @ current_rms) * kw_per_count
    fields = {
        "voltage_v": float(voltage_rms.sum()) / form.phases * form.volts_per_count,
        "current_a": float(current_rms.sum()) / form.phases * form.amps_per_count,
        "power_kw": power_kw,
        "reactive_kvar": 0.0,
        "apparent_kva": apparent_kva,
    }
    loaded = current_rms > _NOISE_COUNTS
    flowing = bool(loaded.any())
    if flowing:
        peaks = np.maximum(current.max(axis=1), -current.min(axis=1))
        fields["crest_factor"] = float((peaks[loaded] / current_rms[loaded]).max())
    if not cycles:
        return fields

    centres = np.rint(_ORDERS * cycles).astype(np.intp)
    lobes = spectrum[:, centres[centres + _LOBE[-1] < spectrum.shape[1]][:, None] + _LOBE]
    energy = (lobes.real**2 + lobes.imag**2).sum(axis=2)  # by channel and harmonic
    voltage_energy, current_energy = energy[0::2].sum(axis=0), energy[1::2].sum(axis=0)
    fields["frequency_hz"] = cycles * form.rate_hz / length
    fields["reactive_kvar"] = float(np.vdot(lobes[1::2, 0], lobes[0::2, 0]).imag) * kw_per_count
    fields["thd_voltage"] = _thd_percent(voltage_energy)
    if flowing and apparent_kva > 0:
        fields["power_factor"] = max(-1.0, min(1.0, power_kw / apparent_kva))
    if current_energy[0] > _NOISE_COUNTS**2:
        fields["thd_current"] = _thd_percent(current_energy)
    return fields


@lru_cache(maxsize=16)
def _window(length: int) -> _Samples:
    hann = 0.5 - 0.5 * np.cos(2 * np.pi * np.arange(length) / length)
    return (hann * sqrt(2 / _HANN_MEAN_SQUARE)).astype(np.float32)


def _cycles(spectrum: _Spectrum, duration_s: float, mean_square: float) -> float:
    """How many mains cycles the window holds, with their fraction; 0 on a dead line."""
    low, high = int(MIN_FREQUENCY_HZ * duration_s) - 1, ceil(MAX_FREQUENCY_HZ * duration_s) + 1
    energy = (np.abs(spectrum[:, low : high + 1]) ** 2).sum(axis=0)
    peak = int(energy[1:-1].argmax()) + 1
    below, at, above = energy[peak - 1 : peak + 2].tolist()
    if below + at + above <= max(_NOISE_COUNTS**2, _MIN_FUNDAMENTAL_SHARE * mean_square):
        return 0.0
    below, at, above = sqrt(below), sqrt(at), sqrt(above)
    # Exact for a single tone under a Hann window.
    return float(low + peak + 2 * (above - below) / (below + 2 * at + above))


def _mean_product(left: _Samples, right: _Samples, span: float) -> NDArray[np.float64]:
    """Each row's mean over `span` samples, the last of them counted in part."""
    whole = int(span)
    total: NDArray[np.float64] = np.vecdot(left[:, :whole], right[:, :whole]).astype(np.float64)
    if whole < span:
        total += (span - whole) * left[:, whole] * right[:, whole]
    return total / span


def _thd_percent(energy_by_harmonic: _Samples) -> float:
    return 100 * sqrt(float(energy_by_harmonic[1:].sum()) / float(energy_by_harmonic[0]))

"""What the tests of the store and of the MQTT link share."""

import asyncio
import contextlib
import resource
import signal
import subprocess
import time

from edge.telemetry.reading import Kind, Reading

T0 = 1_750_032_000  # a UTC midnight


async def until(condition, timeout_s=20):
    deadline = time.monotonic() + timeout_s
    while not condition():
        assert time.monotonic() < deadline, "timed out"
        await asyncio.sleep(0.01)


def reading(kind, device, ts_s, power_kw, received_s=None, **fields):
    received_s = ts_s + 0.01 if received_s is None else received_s
    return Reading(Kind(kind), device, ts_s, received_s, {"power_kw": float(power_kw), **fields})


def scada(start_s, end_s, step_s=1, grid=50, pv=20, battery=10, received_s=None):
    for ts_s in range(start_s, end_s, step_s):
        yield reading("grid", "g", ts_s, grid, received_s)
        yield reading("pv", "p", ts_s, pv, received_s)
        yield reading("battery", "ess1", ts_s, battery, received_s, soc=0.5 + ts_s % 300 / 1000)


def self_signed(folder, name):
    """(certificate, key), valid for 127.0.0.1."""
    certificate, key = folder / f"{name}.crt", folder / f"{name}.key"
    options = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 2"
    names = ["-subj", f"/CN={name}", "-addext", "subjectAltName=IP:127.0.0.1"]
    command = ["openssl", *options.split(), *names, "-out", certificate, "-keyout", key]
    subprocess.run(command, check=True, capture_output=True)
    return certificate, key


@contextlib.contextmanager
def full_disk():
    """No file of this process can be written to."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (0, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)

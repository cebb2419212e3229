import json
import subprocess
import sys
import time
from collections import Counter
from contextlib import contextmanager

import pytest

from brokers.local import LocalBroker
from edge.telemetry.freshness import LiveInputs
from edge.telemetry.payloads import PayloadParser
from edge.telemetry.topics import Channel, Topics
from edge.telemetry.waveform.meters import WaveformMeters
from tests.brokers.wire import PASSWORD, Peer, needs_mosquitto, production_broker, wait_for
from tests.support import make_site

SITE_FILE = """
site = {id = "library", timezone = "Asia/Seoul"}
grid = {contracted_kw = 2000}
pv = {rated_kw = 100}
battery = [{id = "ess1", capacity_kwh = 250, max_charge_kw = 125, max_discharge_kw = 250}]
"""
T = 1_750_000_000
topics = Topics("library")


def command(folder, *options):
    (folder / "site.toml").write_text(SITE_FILE)
    return [sys.executable, "-m", "firmware_mocks", "--config", folder / "site.toml", *map(str, options)]


@contextmanager
def mocks(folder, *options):
    with subprocess.Popen(command(folder, *options)) as process:
        try:
            yield
        finally:
            process.terminate()
    assert process.returncode == 0


def payloads(peer, channel):
    return [json.loads(m.payload) for m in list(peer.messages) if topics.route(m.topic).channel is channel]


def test_the_whole_site_at_real_rates_gives_the_agent_fresh_inputs(tmp_path):
    site = make_site()
    parser, meters, inputs = PayloadParser(site), WaveformMeters(site), LiveInputs(site)
    with (
        LocalBroker(tmp_path) as broker,
        Peer(broker.port, "microgrid/#") as peer,
        mocks(tmp_path, "--port", broker.port),
    ):
        wait_for(lambda: len(peer.messages) > 600)
    now_s = payloads(peer, Channel.GRID)[-1]["ts"]
    for message in peer.messages:
        route = topics.route(message.topic)
        if route.kind:
            inputs.take(parser.reading(route.kind, route.device, message.payload, now_s))
        else:
            for reading in meters.take(route.device, message.payload, now_s):
                inputs.take(reading)
    snapshot = inputs.snapshot(now_s)
    assert not snapshot.faults
    kinds = Counter(view.kind for view in inputs.devices(now_s))
    assert kinds == {"p_sensor": 54, "h_sensor": 23, "grid": 1, "pv": 1, "battery": 1}
    assert sum(inputs.loads_kw(now_s).values()) == pytest.approx(snapshot.grid_kw + snapshot.pv_kw, rel=0.02)


@pytest.mark.parametrize("engine", [pytest.param("mosquitto", marks=needs_mosquitto), "iotcore"])
def test_accelerated_site_shares_its_clock_obeys_and_islands_at_bounded_rates(tmp_path, engine):
    with LocalBroker(tmp_path, engine=engine) as broker, Peer(broker.port, "microgrid/#") as peer:
        origin_s = time.time()
        options = ["--port", broker.port, "--speed", 300, "--start", T, "--origin", origin_s]

        def obeys():
            now_s = T + (time.time() - origin_s) * 300
            setpoint = {"ts": now_s, "valid_until": now_s + 600, "enable": True, "power_kw": -5}
            peer.publish(topics.of(Channel.CONTROL_BATTERY, "ess1"), json.dumps(setpoint))
            return any(abs(each["power_kw"] + 5) < 0.1 for each in payloads(peer, Channel.BATTERY))

        with mocks(tmp_path, *options):
            wait_for(obeys)
        with mocks(tmp_path, *options, "--outage", 0, 1e6):
            wait_for(lambda: not payloads(peer, Channel.GRID)[-1]["connected"])
        stamps, real_s = [each["ts"] for each in payloads(peer, Channel.GRID)], time.time() - origin_s
    assert T < stamps[0] < stamps[-1] < T + 300 * real_s
    assert len(stamps) <= 10 * real_s + 2


@needs_mosquitto
def test_mocks_log_in_over_tls_and_come_back_after_a_broker_restart(tmp_path):
    acl = "user mocks\ntopic readwrite microgrid/SITE/#\n"
    broker, certificate_port, password_port = production_broker(
        tmp_path, "library", ["viewer", "mocks"], ["mocks"], acl
    )
    (tmp_path / "secret").write_text(PASSWORD + "\n")
    common = ["--ca-file", tmp_path / "ca.crt", "--speed", 10, "--p-sensors", 0, "--h-sensors", 0]
    login = [*common, "--port", password_port, "--username", "mocks"]
    certificate = ["--cert-file", tmp_path / "mocks.crt", "--key-file", tmp_path / "mocks.key"]

    def hear_the_grid():
        with Peer(broker.port, topics.of(Channel.GRID), user="viewer") as viewer:
            wait_for(lambda: viewer.messages)

    with broker:
        with mocks(tmp_path, *common, "--port", certificate_port, *certificate):
            hear_the_grid()
            broker.kill()
            broker.start()
            hear_the_grid()
        good = command(tmp_path, *login, "--password-file", tmp_path / "secret", "--duration", 0.1)
        assert subprocess.run(good, check=False).returncode == 0
        refused = subprocess.run(command(tmp_path, *login), capture_output=True, text=True, check=False)
    assert refused.returncode == 2
    assert "credentials" in refused.stderr


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ([], "cannot reach"),
        (["--fault", "roof:silent"], "battery/ess1"),
        (["--config", "none.toml"], "none.toml"),
    ],
)
def test_bad_input_exits_2_without_a_traceback(tmp_path, options, words):
    stopped = LocalBroker(tmp_path)
    result = subprocess.run(
        command(tmp_path, "--port", stopped.port, *options), capture_output=True, text=True, check=False
    )
    assert result.returncode == 2
    assert words in result.stderr
    assert "Traceback" not in result.stderr

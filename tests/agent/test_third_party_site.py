"""The real agent, a real broker, the SunSpec mock and a mapped meter, each in its own process."""

import json
import subprocess
import sys
from contextlib import ExitStack

import pytest
from sunspec2.modbus.client import SunSpecModbusClientDeviceTCP

from brokers.local import LocalBroker
from brokers.process import free_port
from tests.brokers.wire import Peer, needs_mosquitto, wait_for

SITE = """
site = {{id = "library", timezone = "Asia/Seoul"}}
grid = {{contracted_kw = 2000}}
pv = {{rated_kw = 100}}
battery = [{{id = "ess1", capacity_kwh = 250, max_charge_kw = 125, max_discharge_kw = 250}}]
tariff = {{energy = [{{price = 0.1}}]}}
control = {{setpoint_valid_seconds = 3}}
mqtt = {{port = {mqtt}}}
web = {{port = {web}}}
modbus_device = [
    {{id = "pv1", kind = "pv", host = "127.0.0.1", port = {modbus}, unit = 2}},
    {{id = "ess1", kind = "battery", host = "127.0.0.1", port = {modbus}, unit = 3}},
]

[[mqtt_device]]
id = "main"
kind = "grid"
template = "shelly-pro-3em"
topic = "grid-meter"
reports_every_seconds = 1
"""


@needs_mosquitto
def test_the_agent_commands_the_sunspec_battery_which_idles_once_the_agent_is_killed(tmp_path):
    with ExitStack() as stack:

        def start(*arguments):
            process = stack.enter_context(subprocess.Popen([sys.executable, "-m", *map(str, arguments)]))
            stack.callback(process.kill)
            return process

        broker, modbus, config = (
            stack.enter_context(LocalBroker(tmp_path)),
            free_port(),
            tmp_path / "site.toml",
        )
        config.write_text(SITE.format(mqtt=broker.port, web=free_port(), modbus=modbus))
        operator = stack.enter_context(Peer(broker.port, "microgrid/library/control/battery/ess1"))
        options = ("--sunspec", modbus, "--meter", "shelly-pro-3em", "--p-sensors", 0, "--h-sensors", 0)
        start("firmware_mocks", "--config", config, *options)
        agent = start("edge", "run", "--config", config)
        wait_for(lambda: any(json.loads(each.payload)["enable"] for each in list(operator.messages)), 90)

        battery = SunSpecModbusClientDeviceTCP(3, "127.0.0.1", modbus, timeout=20)
        battery.scan()
        stack.callback(battery.close)

        def battery_kw():
            battery.models[701][0].read()
            return battery.models[701][0].W.cvalue / 1000

        command = {"action": "manual", "power_kw": -37, "duration_seconds": 300}
        operator.publish("microgrid/library/command", json.dumps(command))
        wait_for(lambda: battery_kw() == pytest.approx(-37, abs=2))
        agent.kill()
        wait_for(lambda: abs(battery_kw()) < 2)

import json
import time
from contextlib import ExitStack
from datetime import datetime

import pytest

from brokers.influxd import influxd_available
from tests.brokers.wire import Peer, needs_mosquitto, wait_for
from tests.deploy.grafana import DASHBOARDS, panel_rows
from tests.fleet.rig import Centre, FleetSite, latest, payloads

pytestmark = needs_mosquitto
NAMES = ("north", "south", "west")
SETPOINT = "control/battery/ess1"
DEADLINE_S = 120


def test_the_central_broker_keeps_sites_apart(tmp_path):
    upward = ("status", "schedule", "ack", "uplink")
    topics = [f"microgrid/{name}/{topic}" for name in NAMES[:2] for topic in (*upward, "command", SETPOINT)]
    with Centre(tmp_path, NAMES) as centre:
        centre.start(with_influxdb=False)
        peers = {
            user: centre.peer(user, "#") for user in ("north", "south", "viewer@fleet", "operator@fleet")
        }
        # The certificate decides who this is, whatever name and client id come with it.
        peers["west"] = centre.peer("west", "#", user="operator@fleet", session="north")
        for user, peer in peers.items():
            for topic in topics:
                peer.publish(topic, user)
        for name in NAMES:
            peers["operator@fleet"].publish(f"microgrid/{name}/command", "done")
        for peer in peers.values():
            wait_for(lambda peer=peer: any(message.payload == b"done" for message in peer.messages))
        with Peer(centre.port, tls=[centre.folder / "ca.crt"]) as stranger:
            assert stranger.refusal

    def heard(user):
        return {(m.payload.decode(), m.topic) for m in peers[user].messages if m.payload != b"done"}

    commands = {name: {("operator@fleet", f"microgrid/{name}/command")} for name in NAMES[:2]}
    reports = {(name, f"microgrid/{name}/{topic}") for name in NAMES[:2] for topic in upward}
    assert heard("viewer@fleet") == reports | commands["north"] | commands["south"]
    assert {name: heard(name) for name in NAMES} == commands | {"west": set()}


@pytest.mark.skipif(not influxd_available(), reason="needs InfluxDB 1.x")
def test_a_site_that_is_cut_off_keeps_control_and_catches_up(tmp_path):
    with ExitStack() as stack:
        centre = stack.enter_context(Centre(tmp_path, NAMES)).start()
        operator, influxdb = centre.peer("operator@fleet", "microgrid/#"), centre.influxdb
        few_sensors = ["--p-sensors", 2, "--h-sensors", 0]
        sites = [stack.enter_context(FleetSite(tmp_path, name, centre)).start(few_sensors) for name in NAMES]
        north, south, west = sites

        def until(condition):
            wait_for(condition, DEADLINE_S)

        def status(site, peer=operator):
            return latest(peer, site.name, "status", {})

        def command(site, name, retain=False, **fields):
            payload = json.dumps({"id": name, **fields})
            operator.publish(f"microgrid/{site.name}/command", payload, retain=retain)

        def answer(site, name):
            until(lambda: any(ack["id"] == name for ack in payloads(operator, site.name, "ack")))
            return next(ack for ack in payloads(operator, site.name, "ack") if ack["id"] == name)

        for site in sites:
            until(lambda site=site: status(site).get("mode") == "fresh_plan")
            until(lambda site=site: latest(operator, site.name, "schedule"))
        command(west, "pause", action="pause", ts=time.time())
        assert answer(west, "pause")["accepted"]
        command(north, "charge", action="manual", power_kw=-20, duration_seconds=600, ts=time.time())
        assert answer(north, "charge")["accepted"]

        north.connect(False)
        until(lambda: latest(operator, "north", "uplink") == 0)
        cut_s, before = time.time(), len(payloads(north.local, "north", SETPOINT))
        # Without ts, so that their age cannot be what stops them.
        command(north, "during the cut", action="pause")
        command(north, "retained", action="pause", retain=True)
        command(south, "meanwhile", action="reserve", soc=0.3, ts=time.time())
        assert answer(south, "meanwhile")["accepted"]
        until(lambda: "influxdb" in status(north, north.local)["alarms"])
        until(lambda: len(payloads(north.local, "north", SETPOINT)) >= before + 8)
        setpoint = latest(north.local, "north", SETPOINT)
        assert (setpoint["enable"], setpoint["power_kw"]) == (True, -20)
        until(
            lambda: (
                latest(north.local, "north", "scada/battery/ess1")["power_kw"] == pytest.approx(-20, abs=1)
            )
        )
        back_s, readings = time.time(), payloads(north.local, "north", "scada/grid/main")
        missed = {(round(each["ts"] * 1000), each["power_kw"]) for each in readings if each["ts"] > cut_s}
        assert datetime.fromisoformat(status(north)["ts"]).timestamp() <= cut_s

        def stored():
            rows = influxdb.query("SELECT power_kw FROM grid WHERE site = 'north'", epoch="ns")
            return {(round(row["time"] / 1e6), row["power_kw"]) for row in rows}

        assert missed
        assert not missed & stored()
        schedules = len(payloads(operator, "north", "schedule"))
        north.connect(True)
        until(lambda: latest(operator, "north", "uplink") == 1)
        until(lambda: datetime.fromisoformat(status(north)["ts"]).timestamp() > back_s)
        until(lambda: len(payloads(operator, "north", "schedule")) > schedules)
        command(north, "old", action="pause", ts=cut_s - 120)
        assert not answer(north, "old")["accepted"]
        until(lambda: missed <= stored())

        handed_over = [each["id"] for each in payloads(north.local, "north", "command")]
        assert handed_over == ["charge", "retained", "old"]
        assert [each["id"] for each in payloads(north.local, "north", "ack")] == ["charge", "old"]
        until(lambda: [status(site)["paused"] for site in sites] == [False, False, True])
        crossed = {message.topic.split("/", 2)[2] for message in list(operator.messages)}
        assert crossed == {"status", "schedule", "command", "ack", "uplink"}
        table = DASHBOARDS["fleet"]["panels"][0]
        for chosen, shown in (([], NAMES), (["north", "west"], ("north", "west"))):
            (rows,) = panel_rows(influxdb, table, {"site": chosen}, cut_s - 3600, time.time())
            assert tuple(row["site"] for row in rows) == shown

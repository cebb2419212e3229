from contextlib import ExitStack
from types import SimpleNamespace

import pytest

from tests.brokers.wire import Peer, needs_mosquitto, production_broker, wait_for

pytestmark = needs_mosquitto
PREFIX = "microgrid/library/"
MAY_WRITE = {
    "agent": {
        "control/battery/ess1",
        "control/pv/pv1",
        "control/load/s1",
        "status",
        "schedule",
        "ack",
        "lease",
    },
    "s1": {"sensor/p/s1", "sensor/h/s1", "sensor/h/s1/waveform"},
    "s2": {"sensor/p/s2"},
    "grid-main": {"scada/grid/main"},
    "pv-pv1": {"scada/pv/pv1"},
    "battery-ess1": {"scada/battery/ess1"},
    "operator": {"command"},
    "feed": {"price/import", "price/export", "forecast/load", "forecast/pv"},
    "viewer": set(),
}
TOPICS = sorted(set().union(*MAY_WRITE.values()) | {"scada/grid/s1", "control/load/s2-other"})


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("production")
    broker, certificate_port, password_port = production_broker(folder, "library", MAY_WRITE, ["s1"])
    ca = folder / "ca.crt"
    with broker:
        yield SimpleNamespace(
            local=broker.port,
            certificates=certificate_port,
            passwords=password_port,
            ca=(ca,),
            s1=(ca, folder / "s1.crt", folder / "s1.key"),
        )


def test_each_user_writes_only_its_own_topics(site):
    with Peer(site.local, PREFIX + "#", user="viewer") as viewer:
        for user in MAY_WRITE:
            # The certificate decides who this is, whatever name comes with it.
            by_certificate = {"port": site.certificates, "tls": site.s1, "user": "agent"}
            by_password = {"port": site.passwords, "tls": site.ca, "user": user}
            with Peer(**(by_certificate if user == "s1" else by_password)) as peer:
                for topic in TOPICS:
                    peer.client.publish(PREFIX + topic, user, qos=1)
                peer.publish(PREFIX + f"sensor/p/{user}", "done")
        wait_for(lambda: sum(message.payload == b"done" for message in viewer.messages) == len(MAY_WRITE))
    written = {
        (m.payload.decode(), m.topic.removeprefix(PREFIX)) for m in viewer.messages if m.payload != b"done"
    }
    allowed = {(user, topic) for user, topics in MAY_WRITE.items() for topic in topics}
    assert written == allowed | {("agent", "control/load/s2-other")}


def test_devices_read_only_their_own_commands(site):
    own = {"s1": "control/load/s1", "battery-ess1": "control/battery/ess1", "pv-pv1": "control/pv/pv1"}
    with ExitStack() as stack:
        peers = {user: stack.enter_context(Peer(site.local, "#", user=user)) for user in own}
        agent = stack.enter_context(Peer(site.local, user="agent"))
        for topic in ("status", *own.values(), *own.values()):
            agent.publish(PREFIX + topic, "x")
        wait_for(lambda: all(len(peer.messages) >= 2 for peer in peers.values()))
    for user, peer in peers.items():
        assert {message.topic for message in peer.messages} == {PREFIX + own[user]}


def test_no_one_connects_without_a_credential(site):
    for attempt in (
        {"port": site.local},
        {"port": site.passwords, "tls": site.ca},
        {"port": site.passwords, "tls": site.ca, "user": "agent", "password": "mistyped"},
        {"port": site.passwords, "user": "agent"},
        {"port": site.certificates, "tls": site.ca, "user": "agent"},
    ):
        with Peer(**attempt) as peer:
            assert peer.refusal, attempt


def test_a_device_with_the_agents_client_id_leaves_the_agent_connected(site):
    with Peer(site.local, PREFIX + "#", user="agent", session="edge") as agent:
        agent.client.on_disconnect = lambda *_: agent.messages.append("cut off")
        with Peer(site.passwords, tls=site.ca, user="s2", session="edge") as sensor:
            sensor.publish(PREFIX + "sensor/p/s2", "x")
        wait_for(lambda: agent.messages)
        assert "cut off" not in agent.messages

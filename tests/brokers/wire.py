"""An MQTT client, certificates and the production broker, for tests."""

import subprocess
import threading
import time

import pytest
from paho.mqtt.client import Client, MQTTv5
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from brokers.local import LocalBroker, mosquitto_available, shipped_config
from brokers.process import free_port

needs_mosquitto = pytest.mark.skipif(not mosquitto_available(), reason="needs Mosquitto")
PASSWORD = "test-password"


def wait_for(condition, deadline_s=30):
    end_s = time.monotonic() + deadline_s
    while not condition():
        assert time.monotonic() < end_s, "the condition never came true"
        time.sleep(0.01)


class Peer:
    def __init__(
        self, port, topic=None, *, session="", user=None, password=PASSWORD, tls=None, manual_ack=False
    ):
        self.messages, self.refusal = [], None
        self.client = Client(CallbackAPIVersion.VERSION2, session, protocol=MQTTv5, manual_ack=manual_ack)
        ready = threading.Event()

        def connected(client, _data, _flags, reason, _properties):
            if reason.is_failure:
                self.refusal = str(reason)
            if topic and not reason.is_failure:
                client.subscribe(topic, qos=1)
            else:
                ready.set()

        def disconnected(*_):
            if not ready.is_set():
                self.refusal = "disconnected"
                ready.set()

        self.client.on_connect, self.client.on_disconnect = connected, disconnected
        self.client.on_subscribe = lambda *_: ready.set()
        self.client.on_message = lambda _client, _data, message: self.messages.append(message)
        if user:
            self.client.username_pw_set(user, password)
        if tls:
            self.client.tls_set(*map(str, tls))
        properties = Properties(PacketTypes.CONNECT)
        properties.SessionExpiryInterval = 600 if session else 0
        try:
            self.client.connect("127.0.0.1", port, clean_start=not session, properties=properties)
        except OSError as error:
            self.refusal = str(error)
        else:
            self.client.loop_start()
            assert ready.wait(30)

    def publish(self, topic, payload, **options):
        self.client.publish(topic, payload, qos=1, **options).wait_for_publish(30)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.client.disconnect()
        self.client.loop_stop()


def make_certificates(folder, *clients):
    """ca.crt, and a .crt and .key for `server` (127.0.0.1) and for each client."""

    def issue(name, *options):
        command = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 2"
        files = ["-subj", f"/CN={name}", "-keyout", f"{name}.key", "-out", f"{name}.crt"]
        subprocess.run([*command.split(), *files, *options], cwd=folder, check=True, capture_output=True)

    issue("ca", "-addext", "keyUsage=keyCertSign")
    signed = ["-CA", "ca.crt", "-CAkey", "ca.key", "-addext", "basicConstraints=CA:FALSE"]
    issue("server", *signed, "-addext", "subjectAltName=IP:127.0.0.1")
    for name in clients:
        issue(name, *signed)


def production_broker(folder, site_id, password_users, certificate_users=(), extra_acl="", extra_config=""):
    """The shipped files with only their paths and ports changed.

    Gives the broker (not yet started), its certificate port and its TLS password port.
    """
    make_certificates(folder, *certificate_users)
    (folder / "passwords").write_text("".join(f"{user}:{PASSWORD}\n" for user in password_users))
    subprocess.run(["mosquitto_passwd", "-U", "passwords"], cwd=folder, check=True, capture_output=True)
    (folder / "acl").write_text((shipped_config("production.acl") + extra_acl).replace("SITE", site_id))
    certificate_port, password_port = free_port(), free_port()
    config = (
        (shipped_config("production.conf") + extra_config)
        .replace("/etc/mosquitto/microgrid", str(folder))
        .replace("listener 1883 127.0.0.1", "")  # LocalBroker's own listener stands for it
        .replace("listener 8883", f"listener {certificate_port} 127.0.0.1")
        .replace("listener 8884", f"listener {password_port} 127.0.0.1")
    )
    broker = LocalBroker(folder, persistence=True, extra_config=config.splitlines())
    return broker, certificate_port, password_port

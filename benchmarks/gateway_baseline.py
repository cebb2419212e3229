"""What the agent's cost is compared with: plain paho-mqtt subscribers that store nothing.

`receive` hears a whole site, decodes its JSON and takes the RMS of each channel of each waveform frame.
`count` only counts P-type readings at QoS 1.
"""

import json
import os
import sys

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
from paho.mqtt.client import Client, MQTTMessage
from paho.mqtt.enums import CallbackAPIVersion

FLOOD_READINGS = 54_000
_PREFIX = "microgrid/library/"
_HEADER_BYTES, _CHANNELS = 32, 6


def main() -> None:
    job, port = sys.argv[1], int(sys.argv[2])
    client, count = Client(CallbackAPIVersion.VERSION2), 0
    latest: dict[str, object] = {}

    def say(state: str) -> None:
        client.publish(f"{_PREFIX}baseline/{job}", json.dumps(state))

    def receive(_client: Client, _data: object, message: MQTTMessage) -> None:
        if (topic := message.topic).endswith("/waveform"):
            counts = np.frombuffer(message.payload, "<i2", offset=_HEADER_BYTES).reshape(-1, _CHANNELS)
            latest[topic] = np.sqrt(np.mean(counts.astype(np.float32) ** 2, axis=0))
        else:
            latest[topic] = json.loads(message.payload)

    def count_one(*_: object) -> None:
        nonlocal count
        count += 1
        if count == FLOOD_READINGS:
            say("done")

    client.on_message = receive if job == "receive" else count_one
    client.on_subscribe = lambda *_: say("ready")
    client.connect("127.0.0.1", port)
    topics = ("sensor/#", "scada/#") if job == "receive" else ("sensor/p/+",)
    client.subscribe([(_PREFIX + topic, 1) for topic in topics])
    client.loop_forever()


if __name__ == "__main__":
    main()

"""Other people's devices, as the agent sees them: readings come out, decisions go in."""

import asyncio
import time
from collections.abc import Callable

from edge.control.decision import Decision
from edge.links.mapped import MappedReader, parse_document, render_setpoint
from edge.site.device_base import Device
from edge.site.model import Site
from edge.telemetry.limits import Limiter
from edge.telemetry.payloads import PayloadParser
from edge.telemetry.reading import Kind, Reading
from edge.telemetry.rejection import Rejection
from edge.telemetry.topics import Channel, Route

KINDS = {"grid": Kind.GRID, "pv": Kind.PV, "battery": Kind.BATTERY, "sensor": Kind.P_SENSOR}


class ThirdPartyDevices:
    """`publish` must not block or retain. Call every method from the event loop's thread."""

    def __init__(
        self,
        site: Site,
        parser: PayloadParser,
        now_s: Callable[[], float],
        on_reading: Callable[[Reading], None],
        on_rejection: Callable[[Kind, str, Rejection], None],
        publish: Callable[[str, bytes], None],
    ) -> None:
        self._site, self._parser, self._now_s = site, parser, now_s
        self._on_reading, self._on_rejection, self._publish = on_reading, on_rejection, publish
        self._limiter = Limiter(site)
        self._readers: dict[str, list[MappedReader]] = {}
        for device in site.mqtt_device:
            reader = MappedReader(device, site.control.stale_after_seconds)
            for topic in reader.topics:
                self._readers.setdefault(topic, []).append(reader)
        self.topics = tuple(self._readers)
        self._commanded = False

    def take(self, topic: str, payload: bytes, retained: bool) -> bool:
        """Whether the topic is a mapped one."""
        readers = self._readers.get(topic)
        if readers is None:
            return False
        kind = KINDS[readers[0].device.kind]
        refusal = self._limiter.refusal(Route(Channel[kind.name], topic, kind), time.monotonic())
        document, now_s = refusal or parse_document(payload), self._now_s()
        for reader in readers:
            values = (
                document if isinstance(document, Rejection) else reader.take(topic, document, now_s, retained)
            )
            if values is not None:
                self._deliver(reader.device, values, retained)
        return True

    def send(self, decision: Decision, valid_until_s: float) -> None:
        for device in self._site.mqtt_device:
            for setpoint in decision.setpoints:
                if device.setpoint and device.kind == "battery" and device.id == setpoint.battery:
                    payload = render_setpoint(
                        device.setpoint, setpoint.power_kw, setpoint.enable, self._now_s(), valid_until_s
                    )
                    self._publish(device.setpoint.topic, payload)

    async def run(self) -> None:
        await asyncio.sleep(0)

    async def close(self) -> None:
        await asyncio.sleep(0)

    def alarms(self) -> list[str]:
        return []

    def _deliver(self, device: Device, values: dict[str, float] | Rejection, retained: bool = False) -> None:
        kind = KINDS[device.kind]
        result: Reading | Rejection
        if isinstance(values, Rejection):
            result = values
        else:
            if device.invert:
                values["power_kw"] = 0.0 - values["power_kw"]
            result = self._parser.reading_from_values(kind, device.id, values, self._now_s(), retained)
        if isinstance(result, Rejection):
            self._on_rejection(kind, device.id, result)
        else:
            self._on_reading(result)

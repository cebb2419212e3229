"""The sections for the broker, InfluxDB and the local store."""

from pathlib import Path

from pydantic import Field

from edge.site.base import Section


class Mqtt(Section):
    host: str = "127.0.0.1"
    port: int = Field(default=1883, ge=1, le=65535)


class Influxdb(Section):
    url: str = "http://127.0.0.1:8086"
    bucket: str = "microgrid"


class Storage(Section):
    path: Path = Path("state")

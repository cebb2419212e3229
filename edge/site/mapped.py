"""The [[mqtt_device]] section: other people's MQTT topics, mapped onto our readings and setpoints."""

import math
import tomllib
from functools import cache
from importlib.resources import files
from string import Template
from typing import Annotated, Any, Self

from pydantic import AfterValidator, BeforeValidator, Field, field_validator, model_validator

from edge.site.base import Section
from edge.site.device_base import Device, FieldName, Output, Scaled, Seconds

_EXPIRY_PLACEHOLDERS = ("valid_until", "valid_seconds")
_PLACEHOLDERS = ("value", "charge", "discharge", "enable", *_EXPIRY_PLACEHOLDERS)


def _one_topic(topic: str) -> str:
    if "+" in topic or "#" in topic or not topic.isprintable():
        raise ValueError("give one whole topic, without the wildcards + and # or control characters")
    if topic.startswith(("microgrid/", "$")):
        raise ValueError("topics that start with microgrid/ or $ are taken; give the device another")
    return topic


def _as_list(value: object) -> object:
    return [value] if isinstance(value, str) else value


Topic = Annotated[str, Field(min_length=1, max_length=255), AfterValidator(_one_topic)]
JsonPath = Annotated[str, Field(min_length=1, max_length=255)]
JsonPaths = Annotated[tuple[JsonPath, ...], BeforeValidator(_as_list), Field(max_length=8)]


class MappedField(Scaled):
    """The sum over every topic and path, less the `minus` paths. No path means a bare number."""

    topic: Annotated[tuple[Topic, ...], BeforeValidator(_as_list), Field(max_length=8)] = ()
    path: JsonPaths = ()
    minus: JsonPaths = ()
    mean: bool = False  # as for the voltage of three phases
    hold_seconds: Seconds | None = None  # how long a value that came on another topic stays usable

    @model_validator(mode="after")
    def _terms_make_sense(self) -> Self:
        if self.minus and (self.mean or not self.path):
            raise ValueError("minus is taken from the sum of path; add path, and leave mean out")
        if len(set(self.topic)) < len(self.topic) or len(set(self.path)) < len(self.path):
            raise ValueError("a topic or path is listed twice, and would count twice; remove one")
        return self


class MappedSetpoint(Output):
    topic: Topic
    payload: str = Field(default="$value", min_length=1, max_length=2000)
    decimals: int = Field(default=3, ge=0, le=9)

    def expires_within(self, valid_s: float) -> bool:
        """Whether the device drops a setpoint by itself, at most that long after it was sent."""
        if set(_EXPIRY_PLACEHOLDERS).intersection(Template(self.payload).get_identifiers()):
            return True
        return self.device_timeout_seconds is not None and self.device_timeout_seconds <= valid_s

    @field_validator("payload")
    @classmethod
    def _placeholders_exist(cls, payload: str) -> str:
        template = Template(payload)
        names = set(template.get_identifiers())
        if not template.is_valid() or names - set(_PLACEHOLDERS):
            raise ValueError(f"the placeholders are ${', $'.join(_PLACEHOLDERS)}; write $$ for a dollar sign")
        if "value" not in names and not names >= {"charge", "discharge"}:
            raise ValueError("put $value, or both $charge and $discharge, where the power belongs")
        return payload


@cache
def templates() -> dict[str, dict[str, Any]]:
    return tomllib.loads(files("edge.site").joinpath("mapped_templates.toml").read_text(encoding="utf-8"))


class _Template(Section):
    topic: str
    reports_every_seconds: Seconds
    to_speed_up: str
    fields: dict[str, MappedField]


class MqttDevice(Device):
    template: str | None = None
    topic: Topic | None = None  # with a template, the device's own name in its topics
    fields: dict[FieldName, MappedField] = Field(default={}, max_length=32)
    reports_every_seconds: Seconds | None = None  # at its slowest
    setpoint: MappedSetpoint | None = None

    def mapping(self) -> dict[str, MappedField]:
        """The template's fields under the entry's own, each with its topics filled in."""
        template, topic = self._template(), self.topic
        if template and topic:
            topic = template.topic.format(topic=topic)
        return {
            name: field if field.topic or topic is None else field.model_copy(update={"topic": (topic,)})
            for name, field in ((template.fields if template else {}) | self.fields).items()
        }

    def topics(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(topic for field in self.mapping().values() for topic in field.topic))

    def slowest_report_s(self) -> float | None:
        template = self._template()
        return self.reports_every_seconds or (template.reports_every_seconds if template else None)

    def to_speed_up(self) -> str:
        template = self._template()
        return template.to_speed_up if template else "make it report more often"

    def _template(self) -> _Template | None:
        return _Template.model_validate(templates()[self.template]) if self.template else None

    @field_validator("template")
    @classmethod
    def _template_exists(cls, name: str | None) -> str | None:
        if name is not None and name not in templates():
            raise ValueError(f"there is no template {name!r}; use one of {', '.join(templates())}")
        return name

    @model_validator(mode="after")
    def _is_complete(self) -> Self:
        if self.template and self.topic is None:
            raise ValueError("a template needs topic, the device's own name in its topics; add it")
        mapping = self.mapping()
        if mapping or self.setpoint is None:  # a device that speaks our readings may map only its setpoint
            self.require(mapping, "fields")
        for name, field in mapping.items():
            if not field.topic:
                raise ValueError(f"{name} has no topic; give the device one, or the field its own")
        if self.setpoint is not None:
            self.require_commandable()
            if not (self.setpoint.expires_within(math.inf) or self.allow_no_timeout):
                raise self.no_timeout_error("or put $valid_until or $valid_seconds in its payload")
        return self

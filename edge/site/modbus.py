"""The [[modbus_device]] section: a SunSpec device, or a plain register map."""

import re
from typing import Annotated, Literal, Self

from pydantic import Field, field_validator, model_validator

from edge.site.base import PowerKw, Section
from edge.site.device_base import Device, FieldName, Output, Scaled, Seconds

RegisterType = Literal["int16", "uint16", "int32", "uint32", "int64", "uint64", "float32", "float64"]
PowerModel = Literal[101, 102, 103, 111, 112, 113, 201, 202, 203, 204, 211, 212, 213, 214, 701, 802]
WordOrder = Literal["high_first", "low_first"]
Address = Annotated[int, Field(ge=0, le=65535)]  # as on the wire, counted from 0
Word = Annotated[int, Field(ge=0, le=65535)]


def words_in(type_: str) -> int:
    return int(type_[-2:]) // 16


class _Number(Section):
    address: Address
    type: RegisterType
    word_order: WordOrder | None = None  # unset: the device's

    @model_validator(mode="after")
    def _fits(self) -> Self:
        if self.address + words_in(self.type) > 65536:
            raise ValueError(f"a {self.type} at {self.address} runs past the last register, 65535")
        return self


class Register(_Number, Scaled):
    table: Literal["holding", "input"] = "holding"
    plus: tuple[Address, ...] = Field(default=(), max_length=8)  # more of the same type: the other phases
    minus: tuple[Address, ...] = Field(default=(), max_length=8)
    missing: int | None = None  # the raw value that stands for "not available"

    @model_validator(mode="after")
    def _terms_fit(self) -> Self:
        addresses = (self.address, *self.plus, *self.minus)
        if len(set(addresses)) < len(addresses) or max(addresses) + words_in(self.type) > 65536:
            raise ValueError("plus and minus need addresses of their own, that end at 65535 or before")
        return self


class Switch(Section):
    """A register that hands control to us."""

    address: Address
    on: Word
    off: Word | None = None  # written to hand control back


class RegisterSetpoint(_Number, Output):
    enable: tuple[Switch, ...] = Field(default=(), max_length=8)
    read_back: bool = True  # false for registers that can only be written
    heartbeat_address: Address | None = None  # fed a counter, in place of rewriting a steady setpoint


class ModbusDevice(Device):
    host: str = Field(min_length=1, max_length=255)
    port: int = Field(default=502, ge=1, le=65535)
    unit: int = Field(default=1, ge=0, le=255)
    poll_seconds: float = Field(default=1, ge=0.05, le=3600)
    timeout_seconds: float = Field(default=2, ge=0.05, le=30)
    # SunSpec, which is what a device without `registers` speaks:
    base_address: int | None = Field(default=None, ge=0, le=65532)
    model: PowerModel | None = None  # the one that measures this device's power
    instance: int = Field(default=1, ge=1, le=16)  # among several of that model
    control: bool | None = None  # unset: on for a battery, and for PV that is curtailable
    # A plain register map:
    word_order: WordOrder = "high_first"
    registers: dict[FieldName, Register] = Field(default={}, max_length=32)
    setpoint: RegisterSetpoint | None = None
    # For a setpoint that the device keeps in flash:
    write_step_kw: PowerKw = 0
    min_write_seconds: Seconds | None = None

    @property
    def where(self) -> str:
        return f"{self.host}:{self.port} unit {self.unit}"

    @field_validator("host")
    @classmethod
    def _host_is_bare(cls, host: str) -> str:
        if host.count(":") == 1 or not re.fullmatch(r"[A-Za-z0-9_.:%-]+", host):
            raise ValueError('give the name or address alone, like "192.0.2.20"; the port goes in port')
        return host

    @model_validator(mode="after")
    def _is_complete(self) -> Self:
        if self.control or self.setpoint:
            self.require_commandable()
        if not self.registers:
            if self.setpoint is not None or "word_order" in self.model_fields_set:
                raise ValueError("setpoint and word_order belong to a register map; add its registers")
            return self
        self.require(self.registers, "registers")
        for key in sorted(self.model_fields_set & {"base_address", "model", "instance"}):
            raise ValueError(f"{key} is for SunSpec; remove it, or remove registers")
        if self.setpoint is None:
            if self.control:
                raise ValueError("control needs a setpoint register; add setpoint")
        elif self.setpoint.device_timeout_seconds is None and not self.allow_no_timeout:
            raise self.no_timeout_error("turn one on if it can have one")
        return self

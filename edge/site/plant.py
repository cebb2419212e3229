"""The electrical plant: grid connection, PV, batteries, network and loads."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from edge.site.base import Charge, Fraction, Identifier, Label, PowerKw, Section

Efficiency = Annotated[float, Field(ge=0.1, le=1)]


class Grid(Section):
    contracted_kw: Annotated[PowerKw, Field(gt=0)]
    import_limit_kw: PowerKw | None = None
    export_limit_kw: PowerKw | None = None
    bus: Identifier | None = None


class Pv(Section):
    rated_kw: PowerKw = 0
    curtailable: bool = False
    bus: Identifier | None = None


class Battery(Section):
    id: Identifier
    capacity_kwh: float = Field(gt=0, le=1e7)
    max_charge_kw: PowerKw
    max_discharge_kw: PowerKw
    charge_efficiency: Efficiency = 0.95
    discharge_efficiency: Efficiency = 0.95
    soc_hard: tuple[Fraction, Fraction] = (0.10, 0.90)
    soc_soft: tuple[Fraction, Fraction] = (0.20, 0.80)
    day_ahead_margin: Fraction = 0
    initial_soc: Fraction = 0.5
    reserve_soc: Fraction = 0  # kept for outages while the grid is there
    wear_cost_per_kwh: Charge = 0  # on each kWh discharged
    bus: Identifier | None = None

    @model_validator(mode="after")
    def _bands_nest(self) -> Self:
        (hard_low, hard_high), (soft_low, soft_high) = self.soc_hard, self.soc_soft
        if not hard_low <= soft_low < soft_high <= hard_high:
            raise ValueError(
                f"soc_soft {list(self.soc_soft)} must be [low, high] and lie inside "
                f"soc_hard {list(self.soc_hard)}"
            )
        if 2 * self.day_ahead_margin > soft_high - soft_low:
            raise ValueError("day_ahead_margin leaves nothing of soc_soft; make it at most half of that band")
        if not hard_low <= self.initial_soc <= hard_high:
            raise ValueError(f"initial_soc must lie inside soc_hard {list(self.soc_hard)}")
        if self.reserve_soc > soft_high:
            raise ValueError(f"reserve_soc must be at most the top of soc_soft, {soft_high}")
        return self


class Bus(Section):
    id: Identifier
    load_share: Fraction = 0


class Line(Section):
    from_bus: Identifier
    to_bus: Identifier
    limit_kw: PowerKw | None = None


class Sensor(Section):
    """A sensor is recorded without an entry; one gives it a name and a class."""

    id: Identifier
    name: Label | None = None
    load_class: Literal["critical", "general"] = "general"
    priority: int = Field(default=0, ge=0, le=1000)  # among general loads, the lowest is shed first

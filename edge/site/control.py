"""The [control] section."""

from typing import Literal

from pydantic import Field

from edge.site.base import Charge, Section

Strategy = Literal["economic", "track"]
SolverName = Literal["highs", "cbc"]


class Control(Section):
    strategy: Strategy = "economic"
    solver: SolverName = "highs"
    shadow: bool = False  # decide and record, command nothing
    stale_after_seconds: float = Field(default=10, gt=0, le=3600)
    setpoint_valid_seconds: float = Field(default=10, gt=0, le=3600)
    settle_seconds: float = Field(default=4, ge=0, le=3600)  # at least the skew between the meters
    solver_deadline_seconds: float = Field(default=30, gt=0, le=240)
    deviation_price_per_kwh: Charge = 0  # `economic` only: on straying from the day-ahead grid power

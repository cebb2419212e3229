"""What a forecaster returns."""

from dataclasses import dataclass
from typing import Literal

from edge.timebase.series import SLOT_S, Floats, Profile

SCENARIO_STEP_S = 900

# "live": a new site, from its latest readings; "seasonal": too little history to train on.
Source = Literal["live", "seasonal", "learned", "external"]


@dataclass(frozen=True, slots=True, eq=False)
class Band:
    """A forecast at 5-minute steps, with its 10% and 90% quantiles."""

    expected_kw: Floats
    low_kw: Floats
    high_kw: Floats
    source: Source


@dataclass(frozen=True, slots=True, eq=False)
class Forecast:
    issued_s: float
    start_s: int  # the 5-minute slot that holds `issued_s`
    load: Band
    pv: Band
    # Equally likely paths of load minus PV, one a row, in quarter-hours from the one that holds `issued_s`.
    net_scenarios_kw: Floats

    @property
    def expected(self) -> Profile:
        return Profile(self.start_s, SLOT_S, self.load.expected_kw, self.pv.expected_kw)

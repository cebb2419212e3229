"""What every section of the site file has in common."""

from typing import Annotated

from pydantic import BaseModel, ConfigDict, Field

MAX_POWER_KW = 1e6

# Identifiers become topic levels, so they hold no `/`, `+` or `#`.
Identifier = Annotated[str, Field(pattern=r"^[A-Za-z0-9][A-Za-z0-9_.-]*$", max_length=64)]
Label = Annotated[str, Field(min_length=1, max_length=120)]
Fraction = Annotated[float, Field(ge=0, le=1)]
PowerKw = Annotated[float, Field(ge=0, le=MAX_POWER_KW)]
Price = Annotated[float, Field(ge=-1e6, le=1e6)]
Charge = Annotated[float, Field(ge=0, le=1e9)]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)

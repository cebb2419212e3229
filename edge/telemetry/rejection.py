"""Why a message was refused."""

from dataclasses import dataclass
from enum import StrEnum


class Cause(StrEnum):
    """Few and stable, so that they can label counters."""

    BAD_TOPIC = "bad_topic"
    TOO_LARGE = "too_large"
    TOO_DEEP = "too_deep"
    TOO_MANY_FIELDS = "too_many_fields"
    MALFORMED = "malformed"
    MISSING_FIELD = "missing_field"
    BAD_VALUE = "bad_value"
    BAD_TIMESTAMP = "bad_timestamp"
    IMPLAUSIBLE = "implausible"
    BAD_FRAME = "bad_frame"
    DEVICE_RATE = "device_rate"
    TOTAL_RATE = "total_rate"
    TOO_MANY_DEVICES = "too_many_devices"


@dataclass(frozen=True, slots=True)
class Rejection:
    """Returned, not raised: under a flood of bad messages this is the common path."""

    cause: Cause
    message: str  # short and printable, whatever the sender sent


def excerpt(value: object) -> str:
    """A sender's value, safe to put in a log line."""
    text = repr(value[:81] if isinstance(value, str) else value)
    return text if len(text) <= 80 else text[:77] + "..."

"""Regular series and local calendar time. An instant is always epoch seconds."""

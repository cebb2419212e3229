"""Other people's devices, mapped onto our readings and setpoints."""

from edge.site.base import Section


class DeviceSections(Section):
    """The top-level sections that describe third-party devices; `Site` inherits them."""

"""The [web] section."""

from pydantic import Field

from edge.site.base import Section


class Web(Section):
    port: int = Field(default=8080, ge=0, le=65535)

"""The [web] section."""

from pathlib import Path
from typing import TYPE_CHECKING

from pydantic import Field, SecretStr

from edge.site.base import Section
from edge.site.services import Name, VariableName

if TYPE_CHECKING:
    pass


class Web(Section):
    host: Name = "127.0.0.1"
    port: int = Field(default=8080, ge=0, le=65535)
    token: SecretStr | None = None
    token_env: VariableName | None = None
    token_file: Path | None = None

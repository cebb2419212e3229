"""Options that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

Config = Annotated[Path, typer.Option("--config", metavar="FILE", help="The site file.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print one JSON object instead of a table.")]

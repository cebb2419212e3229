"""Reading the site file."""

import tomllib
from pathlib import Path

from pydantic import ValidationError

from edge.errors import InputError
from edge.site.model import Site


def load_site(path: Path) -> Site:
    try:
        return parse_site(path.read_text(encoding="utf-8-sig"), path)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None


def parse_site(text: str, path: Path) -> Site:
    try:
        return _anchored(Site.model_validate(tomllib.loads(text)), path.absolute().parent)
    except (tomllib.TOMLDecodeError, ValidationError) as error:
        raise InputError(f"{path}: {error}") from None


def _anchored(value, folder):
    from pydantic import BaseModel

    if isinstance(value, Path):
        return folder / value
    if isinstance(value, BaseModel):
        return value.model_copy(update={name: _anchored(item, folder) for name, item in value})
    if isinstance(value, tuple):
        return tuple(_anchored(item, folder) for item in value)
    return value


def unmodelled_tariff_terms(site: Site) -> list[str]:
    return []

"""The site's tariff with its price files read in."""

from pathlib import Path

from edge.files.options import Say, SeriesOptions
from edge.site.model import Site
from edge.tariff.prices import Tariff
from edge.timebase.series import Series


def load_tariff(site: Site, say: Say | None = None) -> Tariff:
    section = site.tariff

    def read(path: Path | None, column: str | None) -> Series | None:
        if path is None:
            return None
        from edge.files.series import read_prices

        options = SeriesOptions(price=column, unit=section.price_unit, file_timezone=section.price_timezone)
        return read_prices(path, site.site.timezone, options, say)

    return Tariff(
        site,
        read(section.price_file, section.price_column),
        read(section.export_price_file, section.export_price_column),
    )
